"""Two real gloo processes run every scenario with the real libraries, and each test reads what they saw."""

import re
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils import data
from torch.utils.data import DataLoader, DistributedSampler

import setvalued_torch as sv
from tests.catalogue import draw, seeded
from tests.ranks import on_ranks, outcome
from tests.wrapper import documented
from tests.wrapper.counted_rows import numbered, numbers_seen, outputs_seen
from tests.wrapper.fingerprints import differs, fingerprint_of
from tests.wrapper.sharding import sharded

pytestmark = pytest.mark.slow

RANKS = 2
SAMPLES = numbered(101)
LOGITS, LABELS = draw(90)


def new_network(seed=0):
    network, generator = nn.Sequential(nn.Linear(10, 10), nn.BatchNorm1d(10), nn.Linear(10, 10)), seeded(seed)
    for weight in network.parameters():
        nn.init.normal_(weight, generator=generator)
    return network


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(SAMPLES)


def prepared(loader, **options):
    from accelerate import Accelerator, DataLoaderConfiguration

    return Accelerator(cpu=True, dataloader_config=DataLoaderConfiguration(**options)).prepare(loader)


def from_hugging_face(name, *arguments, **options):
    from transformers import trainer_pt_utils

    return DataLoader(SAMPLES, 16, sampler=getattr(trainer_pt_utils, name)(*arguments, **options))


def from_timm(name):
    from timm.data import distributed_sampler

    return DataLoader(SAMPLES, 16, sampler=getattr(distributed_sampler, name)(SAMPLES))


def from_fabric(loader):
    from lightning import Fabric

    fabric = Fabric(accelerator="cpu", devices=RANKS, strategy="ddp")
    fabric.launch()
    return fabric.setup_dataloaders(loader)


def time_first(samples):
    return torch.stack(samples)[None]


LOADERS = {
    "torch": lambda: DataLoader(SAMPLES, 10, sampler=DistributedSampler(SAMPLES)),
    "time first": lambda: DataLoader(SAMPLES, 16, sampler=DistributedSampler(SAMPLES), collate_fn=time_first),
    "padded by hand": lambda: DataLoader(SAMPLES, 16, sampler=[*range(101), 0][dist.get_rank() :: RANKS]),
    "own data": lambda: DataLoader(SAMPLES.split(51)[dist.get_rank()], 16),
    "accelerate": lambda: prepared(DataLoader(SAMPLES, 16)),
    "accelerate, shuffled": lambda: prepared(DataLoader(SAMPLES, 16, shuffle=True)),
    "accelerate, one batch": lambda: prepared(DataLoader(SAMPLES, 512)),
    "accelerate, split": lambda: prepared(DataLoader(SAMPLES, 16, shuffle=True), split_batches=True),
    "accelerate, uneven": lambda: prepared(DataLoader(SAMPLES, 16), even_batches=False),
    "accelerate, dispatched": lambda: prepared(DataLoader(SAMPLES, 16), dispatch_batches=True),
    "accelerate, stream": lambda: prepared(DataLoader(Stream(), 10)),
    "accelerate, sharded stream": lambda: prepared(DataLoader(Stream(), 16), dispatch_batches=False),
    "length grouped": lambda: from_hugging_face("DistributedLengthGroupedSampler", 16, lengths=list(range(101))),
    "with loop": lambda: from_hugging_face("DistributedSamplerWithLoop", SAMPLES, 16),
    "shard": lambda: from_hugging_face("ShardSampler", SAMPLES, 16, False, RANKS, dist.get_rank()),
    "timm": lambda: from_timm("OrderedDistributedSampler"),
    "fabric": lambda: from_fabric(DataLoader(SAMPLES, 16, shuffle=True)),
}
WARNED_OF = {
    "leaves 1 of the 101": lambda: DataLoader(SAMPLES, 16, sampler=DistributedSampler(SAMPLES, drop_last=True)),
    "leaves 5 of the 101": lambda: prepared(DataLoader(SAMPLES, 16, drop_last=True)),
    "pads with repeats": lambda: (batch + 1 for batch in LOADERS["torch"]()),
    "Several ranks gave the same samples": lambda: DataLoader(SAMPLES, 16, shuffle=True),
}


def drifted(rank, wrap):
    network = new_network()
    wrapped = wrap(network)
    network[1].running_mean += rank
    logits = outputs_seen(wrapped, LOGITS.split(30)[rank::RANKS], sync=True)
    return logits, float(network[1].running_mean[0]), differs(fingerprint_of(new_network()), wrapped)


def failing_after(batch):
    yield batch
    raise OSError("the disk is gone")


def under_fsdp(rank):
    network, batches = sharded(new_network()), LOGITS.split(30)
    loaders = {
        "two and one": batches[rank::RANKS],
        "loader fails": failing_after(batches[0]) if rank else batches,
        "forward fails": [batches[0], batches[1][:, rank:]],
        "three and none": batches * rank,
    }
    seen = {name: outcome(partial(outputs_seen, network, loader, sync=True))[0] for name, loader in loaders.items()}
    network(LOGITS).sum().backward()
    return seen | {"fingerprint": rank or fingerprint_of(network), "trains": network[0].weight.grad is not None}


def failing_in_dispatch(rank):
    def unpack(batch):
        if rank:
            raise OSError("the disk is gone")
        return batch, None

    return numbers_seen(LOADERS["accelerate, dispatched"](), sync=True, unpack=unpack)


def fitted_through_accelerate():
    from accelerate import Accelerator

    accelerator, loader = Accelerator(cpu=True), DataLoader(data.TensorDataset(LOGITS[:89], LABELS[:89]), 16)
    model, loader = accelerator.prepare(sv.SetValuedClassifier(new_network(), sv.AverageError(0.3)), loader)
    accelerator.unwrap_model(model).calibrate(loader, sync=True, progress=False)
    return model(LOGITS[89:]).tolist(), accelerator.unwrap_model(model).rule.threshold


def trained_by_lightning(folder):
    from lightning import Trainer

    new_rule = partial(sv.AverageError, 0.3)
    module = documented.new_module(new_rule, nn.BatchNorm1d(10))
    trainer = Trainer(accelerator="cpu", devices=RANKS, max_epochs=2, default_root_dir=folder, **documented.QUIET)
    trainer.fit(module, documented.TRAINING, documented.TEST)
    afresh = documented.fitted_afresh(module.model.network, new_rule)
    error = sv.evaluate(afresh(documented.TEST.dataset.tensors[0]), documented.TEST.dataset.tensors[1]).error
    return (module.model.rule.threshold, float(trainer.callback_metrics["error"])), (afresh.rule.threshold, error)


def scenarios(rank, folder):
    equal_shares = DataLoader(SAMPLES[:100].split(50)[rank], 16)
    return {
        **{
            name: outcome(lambda new=new: numbers_seen(new(), sync=True)) for name, new in (LOADERS | WARNED_OF).items()
        },
        "accelerate's fit": fitted_through_accelerate(),
        "equal shares": outcome(lambda: numbers_seen(equal_shares, sync=True)),
        "dispatch fails": outcome(lambda: failing_in_dispatch(rank)),
        "ddp": drifted(rank, DistributedDataParallel),
        "ddp inside": drifted(rank, lambda network: nn.Sequential(DistributedDataParallel(network))),
        "bare": drifted(rank, lambda network: network),
        "other weights": outcome(lambda: outputs_seen(new_network(rank), [LOGITS], sync=True)),
        "fsdp": under_fsdp(rank),
        "lightning": outcome(lambda: trained_by_lightning(folder)),
    }


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_ranks(RANKS, scenarios, tmp_path_factory.mktemp("ranks"))


def assert_first_ranks_logits(*shares):
    expected = new_network().eval()(LOGITS).detach()
    torch.testing.assert_close(torch.tensor([row for share in shares for row in share]).sort(0)[0], expected.sort(0)[0])


@pytest.mark.parametrize("name", [*LOADERS, "equal shares"])
def test_every_sample_counts_once(name, ranks):
    (first, warned), (second, warned_too) = (seen[name] for seen in ranks)
    assert isinstance(first, list), first
    assert sorted(first + second) == list(range(100 if name == "equal shares" else 101))
    assert warned == warned_too == []


@pytest.mark.filterwarnings("ignore::setvalued_torch.LabelWarning")  # the network is untrained
def test_a_model_and_a_loader_prepared_by_accelerate(ranks):
    logits = new_network().eval()(LOGITS)
    rule = sv.AverageError(0.3).fit(logits[:89], LABELS[:89])
    expected = rule(logits[89:]).tolist(), pytest.approx(rule.threshold, rel=1e-4)
    assert [seen["accelerate's fit"] for seen in ranks] == [expected] * RANKS


def test_the_documented_lightning_module(ranks):
    (logged, expected), warned = ranks[0]["lightning"]
    assert logged == pytest.approx(expected, rel=1e-5)
    assert ranks[1]["lightning"] == ((logged, expected), warned) == ((logged, expected), [])


@pytest.mark.parametrize("message", WARNED_OF)
def test_samples_left_out_or_given_twice_are_told_of(message, ranks):
    for seen in ranks:
        numbers, (warning,) = seen[message]
        assert isinstance(numbers, list), numbers
        assert re.match(f"GuaranteeWarning: .*{message}", warning)


@pytest.mark.parametrize(("name", "kept_mean"), [("ddp", 0), ("ddp inside", 0), ("bare", 1)])
def test_the_first_ranks_statistics_are_used(name, kept_mean, ranks):
    assert_first_ranks_logits(*(seen[name][0] for seen in ranks))
    assert [seen[name][1:] for seen in ranks] == [(0, False), (kept_mean, kept_mean != 0)]


def test_ranks_with_different_weights_are_told(ranks):
    assert all(re.match("GuaranteeWarning: .*hold different weights", seen["other weights"][1][0]) for seen in ranks)


@pytest.mark.parametrize("name", ["two and one", "three and none"])
def test_sharded_ranks_may_have_unequal_batches(name, ranks):
    assert_first_ranks_logits(*(seen["fsdp"][name] for seen in ranks))


def test_a_rank_that_fails_stops_the_others(ranks):
    for seen in ranks:
        assert "the disk is gone" in seen["dispatch fails"][0]
        assert "the disk is gone" in seen["fsdp"]["loader fails"]
        assert "cannot be multiplied" in seen["fsdp"]["forward fails"]
        assert seen["fsdp"]["trains"]


def test_one_rank_alone_may_ask_for_a_sharded_fingerprint(ranks):
    assert ranks[0]["fsdp"]["fingerprint"] is None
