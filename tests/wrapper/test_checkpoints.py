"""The tools that save and load PyTorch models give back the same sets. Each is used as its docs say."""

import copy
import pickle
import re

import pytest
import torch

from tests.wrapper.trained import INPUTS, KINDS, LABELS, answers, calibrated, new_model, new_network

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled", "ignore::DeprecationWarning")
slow = pytest.mark.slow
every_kind = pytest.mark.parametrize("new_rule", KINDS.values(), ids=KINDS)


def model_state_dict(model, target, _):
    from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

    set_model_state_dict(target, get_model_state_dict(model))


def distributed_checkpoint_in_place(model, target, folder):
    import torch.distributed.checkpoint as dcp

    dcp.save(model.state_dict(), checkpoint_id=folder)
    dcp.load(target.state_dict(), checkpoint_id=folder)


def accelerate_checkpoint(model, target, folder):
    from accelerate import Accelerator, load_checkpoint_in_model

    Accelerator(cpu=True).save_model(model, folder)
    load_checkpoint_in_model(target, str(folder), device_map={"": "cpu"})


def accelerate_state(model, target, folder):
    from accelerate import Accelerator

    saver, loader = Accelerator(cpu=True), Accelerator(cpu=True)
    saver.prepare(model)
    saver.save_state(folder)
    loader.prepare(target)
    with torch.random.fork_rng(devices=[]):
        loader.load_state(folder)


def safetensors_model(model, target, folder):
    from safetensors.torch import load_model, save_model

    save_model(model, folder / "model.safetensors")
    load_model(target, folder / "model.safetensors")


def cast_to(dtype):
    def cast(model, target, _):
        target.load_state_dict({name: tensor.to(dtype) for name, tensor in model.state_dict().items()})

    return pytest.param(cast, id=str(dtype))


def assigned(model, target, _):
    target.load_state_dict(model.state_dict(), assign=True)


def in_inference_mode(model, target, _):
    with torch.inference_mode():
        target.load_state_dict(copy.deepcopy(model).state_dict())


@every_kind
@pytest.mark.parametrize("has_older_fit", [False, True], ids=["new", "older"])
@pytest.mark.parametrize(
    "carry",
    [
        *(
            pytest.param(tool, marks=slow)
            for tool in (model_state_dict, distributed_checkpoint_in_place, accelerate_checkpoint, accelerate_state)
        ),
        safetensors_model,
        cast_to(torch.float16),
        cast_to(torch.bfloat16),
        assigned,
        in_inference_mode,
    ],
)
def test_a_fit_is_carried_exactly(carry, has_older_fit, new_rule, tmp_path):
    model, target = calibrated(new_model(new_rule)), new_model(new_rule, seed=1)
    if has_older_fit:
        calibrated(target, 400)(INPUTS)
    model(INPUTS)  # moves the counter of APS and RAPS
    carry(model, target, tmp_path)
    assert answers(target) == answers(model)
    assert torch.equal(target(INPUTS), model(INPUTS))


@every_kind
@pytest.mark.parametrize("way", ["assign", "to_empty", "moved to meta", pytest.param("accelerate", marks=slow)])
def test_a_model_built_without_weights(way, new_rule, tmp_path):
    model = calibrated(new_model(new_rule))
    if way == "accelerate":
        from accelerate import Accelerator, init_empty_weights, load_checkpoint_and_dispatch

        Accelerator(cpu=True).save_model(model, tmp_path)
        with init_empty_weights():
            target = new_model(new_rule)
        target = load_checkpoint_and_dispatch(target, str(tmp_path), device_map={"": "cpu"})
    else:
        with torch.device("cpu" if way == "moved to meta" else "meta"):
            target = new_model(new_rule)
        target = target if way == "assign" else target.to("meta").to_empty(device="cpu")
        target.load_state_dict(model.state_dict(), assign=way == "assign")
    assert answers(target) == answers(model)
    assert torch.equal(target(INPUTS), model(INPUTS))


@slow
@every_kind
@pytest.mark.parametrize("offload_buffers", [False, True])
def test_a_model_whose_weights_accelerate_offloads(offload_buffers, new_rule):
    from accelerate import cpu_offload

    model, offloaded = calibrated(new_model(new_rule)), new_model(new_rule)
    cpu_offload(offloaded, torch.device("cpu"), offload_buffers)
    assert answers(calibrated(offloaded)) == answers(model)
    assert torch.equal(offloaded.predict(INPUTS).sets, model(INPUTS))


@every_kind
def test_a_copy_made_in_inference_mode_works_outside_it(new_rule):
    model = calibrated(new_model(new_rule))
    with torch.inference_mode():
        twins = [copy.deepcopy(model), calibrated(new_model(new_rule))]
    sets = model(INPUTS)
    for twin in twins:
        assert torch.equal(twin(INPUTS), sets)
        assert answers(calibrated(twin, 400)) == answers(calibrated(new_model(new_rule), 400))


@slow
@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_hugging_face_model_that_holds_a_rule(new_rule, dtype, tmp_path):
    import transformers

    class Config(transformers.PretrainedConfig):
        model_type = "with_sets"

    class WithSets(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.rule, self.classifier = new_rule(), new_model(new_rule)
            self.post_init()

    model = WithSets(Config())
    model.classifier.network = new_network()
    model.rule.fit(INPUTS, LABELS)
    calibrated(model.classifier)
    model.save_pretrained(tmp_path)
    loaded = WithSets.from_pretrained(tmp_path, dtype=dtype)
    assert torch.equal(loaded.rule(INPUTS), model.rule(INPUTS))
    assert answers(loaded.classifier.float()) == answers(model.classifier)
    assert torch.equal(loaded.classifier(INPUTS), model.classifier(INPUTS))


@every_kind
def test_no_stored_tensor_is_float64(new_rule):
    """`torch.load(map_location="mps")` would refuse it."""
    model = calibrated(new_model(new_rule))
    assert torch.float64 not in {tensor.dtype for tensor in [*model.state_dict().values(), *model.buffers()]}
    assert re.findall(b"DoubleStorage|ByteStorage", pickle.dumps(model)) == [b"ByteStorage"] * 2
