"""Three real gloo processes on loopback run every scenario, and each test reads what they saw."""

import pickle

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from torchmetrics import MetricCollection

import setvalued_torch as sv
from setvalued_torch.metrics import AverageKAccuracy, SetCoverage, SetSize
from tests.catalogue import RULES, draw, seeded
from tests.ranks import on_ranks

pytestmark = pytest.mark.slow
RANKS = 3
FITTABLES = RULES | {"temperature": sv.TemperatureScaling}
SHARES = {"uneven": (430, 7, 263), "one empty": (0, 699, 1), "two empty": (0, 0, 700)}
LOGITS, LABELS = draw(700)


def numbers(module):
    return {name: tensor.tolist() for name, tensor in module.state_dict().items()}


def own_rows(rank, shares):
    return torch.randperm(sum(shares), generator=seeded(0)).split(shares)[rank]


def pooled(fittable, rank, shares):
    rows = own_rows(rank, shares)
    for batch in rows.split(100) if len(rows) else []:
        fittable.update(LOGITS[batch], LABELS[batch])
    return numbers(fittable.finalize(sync=True))


def calibrated(rule, rows, rank=None, network=None):
    data = TensorDataset(LOGITS[:rows], LABELS[:rows])
    sampler = None if rank is None else DistributedSampler(data, RANKS, rank)
    model = sv.SetValuedClassifier(network or nn.Identity(), rule, "fit")
    model.calibrate(DataLoader(data, 3, sampler=sampler), sync=rank is not None, progress=False)
    return model.temperature, numbers(model.rule)


def measured(rows):
    of_sets, average_k = MetricCollection([SetCoverage(10, "macro"), SetSize()]), AverageKAccuracy(2)
    of_sets.update(sv.Penalized(0.1)(LOGITS[rows]), LABELS[rows])
    average_k.update(LOGITS[rows], LABELS[rows])
    return [float(value) for value in (*of_sets.compute().values(), average_k.compute())]


def failure_of(action):
    try:
        action()
    except Exception as error:
        return str(error)
    return "no error"


def broken_loader(is_broken):
    yield LOGITS, LABELS
    if is_broken:
        raise OSError("the disk is gone")


def failures(rank):
    labels = LABELS + 10 * (rank == 1)
    model = sv.SetValuedClassifier(nn.Identity(), sv.AverageSize(2))
    average_k = AverageKAccuracy(2)
    actions = {
        "Label 1": lambda: sv.AverageError(0.1).update(LOGITS, labels).finalize(sync=True),
        "is not one of": lambda: (average_k.update(LOGITS, labels), average_k.compute()),
        "[9, 10] classes": lambda: sv.FBeta().update(LOGITS[:, rank == 2 :]).finalize(sync=True),
        "the disk is gone": lambda: model.calibrate(broken_loader(rank == 2), sync=True, progress=False),
        "no rows to fit": lambda: sv.FBeta().finalize(sync=True),
        "floors alone": lambda: sv.AverageSize(1, min_size=2).update(LOGITS).finalize(sync=True),
    }
    return {cause: failure_of(action) for cause, action in actions.items()}


def bytes_sent(fittable):
    logits, labels = draw(2000, 1000, seed=dist.get_rank())
    sent, gather = [], dist.all_gather_object
    dist.all_gather_object = lambda out, value, group: (
        sent.append(len(pickle.dumps(value))),
        gather(out, value, group),
    )
    fittable.update(logits, labels).finalize(sync=True)
    dist.all_gather_object = gather
    return sum(sent) / logits.nbytes


def under_ddp(rank):
    network = nn.Sequential(nn.Linear(10, 10), nn.BatchNorm1d(10))
    inner = sv.SetValuedClassifier(nn.parallel.DistributedDataParallel(network), sv.AverageSize(2))
    inner.calibrate([LOGITS] * rank, sync=True, progress=False)  # unequal numbers of batches
    model = sv.SetValuedClassifier(network, sv.APS(0.1), 2.0).calibrate([(LOGITS, LABELS)], progress=False).eval()
    noise = torch.full((700,), 0.5)
    same = torch.equal(nn.parallel.DistributedDataParallel(model)(LOGITS, noise=noise), model(LOGITS, noise=noise))
    return int(inner.predict(LOGITS).sets.sum()), same


def by_named_strata(rows, sync):
    """Each rank meets the strata in an order of its own, and one has no rows."""
    rule, names = sv.AverageError(0.1, per_stratum=3), ["nice", "lyon", "paris"]
    for part in rows.split(100) if len(rows) else []:
        rule.update(LOGITS[part], LABELS[part], strata=[names[row // 250] for row in part.tolist()])
    return numbers(rule.finalize(sync=sync))


def scenarios(rank, _):
    return {
        "alone": rank == 0 and (calibrated(sv.AverageSize(2), 50), sv.FBeta().update(LOGITS).finalize().threshold),
        "failures": failures(rank),
        "named": by_named_strata(torch.arange(700).flip(0).split((300, 0, 400))[rank], sync=True),
        "pooled": {
            (name, split): pooled(new(), rank, SHARES[split]) for name, new in FITTABLES.items() for split in SHARES
        },
        "few": [pooled(sv.AverageError(0.25), rank, shares) for shares in ((5, 3, 0), (8, 0, 0))],
        "padded": [calibrated(sv.AverageSize(2), 10, rank), calibrated(sv.RAPS(0.1), 301, rank)],
        "metrics": [measured(own_rows(rank, shares)) for shares in SHARES.values()],
        "sent": [bytes_sent(FITTABLES[name]()) for name in ("average-size", "f-beta", "raps-tuned", "temperature")],
        "ddp": under_ddp(rank),
    }


@pytest.fixture(scope="module")
def fits_in_one_process():
    return {name: numbers(new().fit(LOGITS, LABELS)) for name, new in FITTABLES.items()}


@pytest.fixture(scope="module")
def ranks(fits_in_one_process, tmp_path_factory):
    """Starts after the fits in this process have filled Numba's cache, or every rank would compile the same loops."""
    return on_ranks(RANKS, scenarios, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("name", FITTABLES)
@pytest.mark.parametrize("split", SHARES)
def test_every_rank_gets_the_fit_of_the_pooled_rows(name, split, ranks, fits_in_one_process):
    assert [seen["pooled"][name, split] for seen in ranks] == [fits_in_one_process[name]] * RANKS


def test_a_handful_of_rows(ranks):
    assert [seen["few"] for seen in ranks] == [[numbers(sv.AverageError(0.25).fit(LOGITS[:8], LABELS[:8]))] * 2] * RANKS


def test_the_samplers_padding_is_not_counted(ranks):
    expected = [calibrated(sv.AverageSize(2), 10), calibrated(sv.RAPS(0.1), 301)]
    assert [seen["padded"] for seen in ranks] == [expected] * RANKS


def test_a_failure_on_one_rank_raises_on_all(ranks):
    for seen in ranks:
        assert [message for cause, message in seen["failures"].items() if cause not in message] == []
    assert ranks[0]["failures"]["Label 1"].startswith("Rank 1 failed")


def test_without_sync_one_rank_works_alone(ranks):
    assert ranks[0]["alone"] == (calibrated(sv.AverageSize(2), 50), sv.FBeta().fit(LOGITS).threshold)


def test_metrics_are_those_of_the_pooled_rows(ranks):
    assert [seen["metrics"] for seen in ranks] == [[measured(torch.arange(700))] * len(SHARES)] * RANKS


def test_ranks_do_not_exchange_logits(ranks):
    assert max(max(seen["sent"]) for seen in ranks) < 0.02


def test_distributed_data_parallel_inside_or_outside_the_wrapper(ranks):
    assert [seen["ddp"] for seen in ranks] == [(1400, True)] * RANKS


def test_the_ranks_agree_on_the_names_of_strata(ranks):
    assert [seen["named"] for seen in ranks] == [by_named_strata(torch.arange(700), sync=False)] * RANKS
