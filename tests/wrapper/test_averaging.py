"""An average of models keeps a fit that all of them share, and never gives an old or a mixed one in silence."""

import warnings

import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import setvalued_torch as sv
from tests.wrapper.trained import KINDS, answers, calibrated, new_model, new_network

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("new_rule", KINDS.values(), ids=KINDS)]


def from_timm(name, **options):
    def new(model):
        import timm.utils

        average = getattr(timm.utils, name)(model, decay=0.9, **options)
        return average.module, lambda: average.update(model)

    return new


def from_torch(**options):
    def new(model):
        average = AveragedModel(model, **options)
        return average.module, lambda: average.update_parameters(model)

    return new


AVERAGES = {
    "ModelEmaV2": from_timm("ModelEmaV2"),
    "ModelEmaV3": from_timm("ModelEmaV3"),
    "ModelEmaV3 without buffers": from_timm("ModelEmaV3", exclude_buffers=True),
    "AveragedModel": from_torch(),
    "AveragedModel with buffers": from_torch(use_buffers=True),
    "AveragedModel as EMA": from_torch(use_buffers=True, multi_avg_fn=get_ema_multi_avg_fn(0.9)),
}
every_average = pytest.mark.parametrize("new_average", AVERAGES.values(), ids=AVERAGES)


def complaints_of(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answers(model)
        except sv.NotFittedError as error:
            return [str(error)]
    return [str(warning.message) for warning in caught]


@every_average
def test_an_average_of_one_fit_is_that_fit(new_average, new_rule):
    model = calibrated(new_model(new_rule))
    average, update = new_average(model)
    for _ in range(5):
        update()
    average.network.load_state_dict(model.network.state_dict())  # averaging rounds the weights
    assert answers(average) == answers(model)


@every_average
def test_an_average_over_training_asks_to_be_calibrated(new_average, new_rule):
    model = new_model(new_rule)
    average, update = new_average(model)
    update()
    for epoch in (1, 2):
        model.network.load_state_dict(new_network(epoch).state_dict())
        calibrated(model)
        update()
    assert ["calibrate" in complaint for complaint in complaints_of(average)] == [True]

    expected = new_model(new_rule)
    expected.network.load_state_dict(average.network.state_dict())
    assert answers(calibrated(average)) == answers(calibrated(expected))
    assert not torch.equal(average.network[0].weight, model.network[0].weight)
