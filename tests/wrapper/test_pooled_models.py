"""A classifier that is calibrated, sharded and checkpointed on two ranks answers as one process would."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import setvalued_torch as sv
from tests.catalogue import RULES, noise_for
from tests.ranks import on_ranks, outcome
from tests.wrapper import keywords
from tests.wrapper.sharding import sharded
from tests.wrapper.trained import INPUTS, LABELS, new_network

pytestmark = pytest.mark.slow

RANKS = 2
TEXTS = TensorDataset(INPUTS[:580].view(29, 20, 10), LABELS[:580].view(29, 20))
BATCHES = list(zip(INPUTS.split(200), LABELS.split(200), strict=True))


def fit_of(model):
    threshold = torch.as_tensor(model.rule.threshold).tolist()
    return threshold, model(INPUTS, **noise_for(model.rule, len(INPUTS))).tolist()


def calibrated(model, loader, **options):
    return model.calibrate(loader, sync=torch.distributed.is_initialized(), progress=False, **options)


def shared_out(dataset, rank, batch_size):
    return DataLoader(dataset, batch_size, sampler=None if rank is None else DistributedSampler(dataset, RANKS, rank))


def own_batches(rank):
    """Two for the first rank, and one for the second."""
    return BATCHES if rank is None else BATCHES[rank::RANKS]


def flattened_texts(rank):
    model = sv.SetValuedClassifier(nn.Flatten(0, -2), sv.AverageError(0.1))
    return fit_of(calibrated(model, shared_out(TEXTS, rank, 4), unpack=lambda batch: (batch[0], batch[1].flatten())))


def drifted_statistics(rank):
    network = nn.Sequential(new_network(), nn.BatchNorm1d(10))
    wrapped = network if rank is None else DistributedDataParallel(network)
    network[1].running_mean += (rank or 0) * torch.arange(10)
    return fit_of(calibrated(sv.SetValuedClassifier(wrapped, sv.AverageError(0.1)), own_batches(rank)))


def sharded_network(rank):
    network = new_network() if rank is None else sharded(new_network())
    return fit_of(calibrated(sv.SetValuedClassifier(network, sv.AverageError(0.1)), own_batches(rank)))


def new_whole(rank, name, seed=0):
    """FSDP2 around the classifier itself. The norm's weights belong to no inner shard."""
    model = sv.SetValuedClassifier(nn.Sequential(new_network(seed), nn.LayerNorm(10)), RULES[name]())
    return model if rank is None else sharded(model)


def sharded_classifier(rank):
    model = calibrated(new_whole(rank, "average-error"), own_batches(rank))
    sets = model.predict(INPUTS).sets.tolist()
    return fit_of(model), sets, fit_of(calibrated(model, BATCHES[:1] if rank != 1 else []))


def inside_a_sharded_model(rank):
    calibrated(sharded(nn.Sequential(new_whole(None, "average-error")))[0], own_batches(rank))


def checkpointed(name, rank, folder=None):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

    model = new_whole(rank, name)
    model.rule.fit(INPUTS, LABELS)
    if rank is None:
        return fit_of(model)
    dcp.save(get_model_state_dict(model), checkpoint_id=folder / name)
    target = new_whole(rank, name, seed=1)
    dcp.load(state := get_model_state_dict(target), checkpoint_id=folder / name)
    set_model_state_dict(target, state)
    return fit_of(target)


def sent_from_the_first_rank(rank):
    from torch.distributed.checkpoint.state_dict import StateDictOptions, set_model_state_dict

    whole = new_whole(None, "aps-per-class").calibrate(BATCHES, progress=False)
    if rank is None:
        return fit_of(whole)
    with torch.device("meta"):
        target = sv.SetValuedClassifier(nn.Sequential(new_network(), nn.LayerNorm(10)), RULES["aps-per-class"]())
    sharded(target).to_empty(device="cpu")
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    set_model_state_dict(target, {} if rank else whole.state_dict(), options=options)
    return fit_of(target)


def fitted_on_the_first_rank_alone(rank):
    model = new_whole(None, "aps")
    if not rank:
        model.calibrate(BATCHES, progress=False)
    noise = noise_for(model.rule, len(INPUTS))
    return (model if rank is None else DistributedDataParallel(model))(INPUTS, **noise).tolist()


def with_keywords(name, rank):
    model = keywords.calibrated(keywords.new_model(name), rank=rank)
    return model(**keywords.request(model, 50)).tolist()


def tracked_in_step(rank):
    model = sv.SetValuedClassifier(new_network(), sv.AverageSize(2)).calibrate(BATCHES, progress=False)
    parallel = model if rank is None else DistributedDataParallel(model)
    for batch in (2 * INPUTS).split(40):
        with torch.no_grad():
            sets = parallel(batch if rank is None else batch.split([25, 15])[rank])
        model.rule.track(sets, sync=rank is not None)
    return fit_of(model)


SCENARIOS = {name: partial(with_keywords, name) for name in keywords.MODELS} | {
    scenario.__name__: scenario
    for scenario in (
        flattened_texts,
        drifted_statistics,
        sharded_network,
        sharded_classifier,
        sent_from_the_first_rank,
        fitted_on_the_first_rank_alone,
        tracked_in_step,
    )
}
CHECKPOINTS = {f"checkpoint of {name}": partial(checkpointed, name) for name in ("per-class", "aps")}


def scenarios(rank, folder):
    actions = {name: partial(scenario, rank) for name, scenario in SCENARIOS.items()}
    actions |= {name: partial(scenario, rank, folder) for name, scenario in CHECKPOINTS.items()}
    actions["inside"] = partial(inside_a_sharded_model, rank)
    return {name: outcome(action) for name, action in actions.items()}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_ranks(RANKS, scenarios, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("name", SCENARIOS | CHECKPOINTS)
def test_two_ranks_answer_as_one_process(name, ranks):
    expected = (SCENARIOS | CHECKPOINTS)[name](None)
    for result, warned in (seen[name] for seen in ranks):
        assert not isinstance(result, str), result
        assert (result == expected, warned) == (True, [])


def test_weights_that_only_a_parent_can_gather_name_the_remedy(ranks):
    assert all("call fully_shard on the network itself" in seen["inside"][0] for seen in ranks)
