"""The Lightning module of docs/training.md trains, resumes and tests with any rule."""

import warnings
from functools import partial

import pytest
import torch

import setvalued_torch as sv
from tests.wrapper.documented import CALIBRATION, QUIET, TEST, TRAINING, fitted_afresh, new_module
from tests.wrapper.trained import answers, new_network

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:::lightning", "ignore::DeprecationWarning", "ignore::FutureWarning"),
]

RULES = {
    "capped": partial(sv.AverageError, 0.3, max_size=3),
    "per class": partial(sv.AverageError, 0.3, per_class=True),
    "top-k": partial(sv.TopK, 3),
    "size": partial(sv.AverageSize, 2),
    "aps": partial(sv.APS, 0.2),
}
every_rule = pytest.mark.parametrize("new_rule", RULES.values(), ids=RULES)


@pytest.fixture
def new_trainer(tmp_path):
    import lightning

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield partial(lightning.Trainer, accelerator="cpu", default_root_dir=tmp_path, **QUIET)


def assert_tested_with_its_own_fit(trainer, module, new_rule, **options):
    (logged,) = trainer.test(module, TEST, verbose=False, **options)
    expected = fitted_afresh(module.model.network, new_rule)
    inputs, labels = TEST.dataset.tensors
    result = sv.evaluate(expected(inputs), labels)
    assert answers(module.model) == answers(expected)
    assert logged == pytest.approx({"error": result.error, "size": result.mean_size})


@every_rule
def test_it_trains_resumes_and_tests(new_rule, new_trainer):
    first = new_trainer(max_epochs=2)
    first.fit(new_module(new_rule), TRAINING, TEST)
    second, module = new_trainer(max_epochs=3), new_module(new_rule)
    second.fit(module, TRAINING, TEST, ckpt_path=first.checkpoint_callback.best_model_path)
    assert second.global_step == 30
    assert 0 < second.callback_metrics["error"] < 0.4

    loaded = new_module(new_rule)
    loaded.load_state_dict(torch.load(second.checkpoint_callback.best_model_path)["state_dict"])
    assert answers(loaded.model) == answers(fitted_afresh(module.model.network, new_rule))
    best = second.checkpoint_callback.best_model_path
    assert_tested_with_its_own_fit(new_trainer(), new_module(new_rule), new_rule, ckpt_path=best)


@every_rule
def test_stopped_before_its_first_validation(new_rule, new_trainer):
    trainer, module = new_trainer(max_steps=25, check_val_every_n_epoch=5), new_module(new_rule)
    trainer.fit(module, TRAINING, TEST)
    assert "error" not in trainer.callback_metrics
    assert_tested_with_its_own_fit(trainer, module, new_rule)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_it_calibrates_in_the_trainers_precision(precision, new_trainer):
    trainer = new_trainer(max_epochs=2, precision=precision)
    trainer.fit(new_module(RULES["size"]), TRAINING, CALIBRATION)
    assert trainer.callback_metrics["size"] == 2


def is_right_or_told(use):
    """`use` returns whether the fit is the right one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return use() or any(warning.category is sv.StaleFitWarning for warning in caught)
        except sv.NotFittedError as error:
            return "calibrate" in str(error)


@pytest.mark.parametrize("name", ["per class", "aps"])
@pytest.mark.parametrize("use_buffers", [True, False])
def test_with_weight_averaging(use_buffers, name, new_trainer):
    from lightning.pytorch.callbacks import WeightAveraging

    new_rule, trainer = RULES[name], new_trainer(max_epochs=3, callbacks=WeightAveraging(use_buffers=use_buffers))
    trainer.fit(module := new_module(new_rule), TRAINING, TEST)
    loaded, expected = new_module(new_rule), answers(fitted_afresh(module.model.network, new_rule))
    loaded.load_state_dict(torch.load(trainer.checkpoint_callback.best_model_path)["state_dict"])
    assert answers(loaded.model) == answers(module.model) == expected
    assert_tested_with_its_own_fit(trainer, module, new_rule)

    trainer = new_trainer(max_steps=35, callbacks=WeightAveraging(use_buffers=use_buffers))
    trainer.fit(module := new_module(new_rule), TRAINING, TEST)
    expected = answers(fitted_afresh(module.model.network, new_rule))
    assert is_right_or_told(lambda: answers(module.model) == expected)


@pytest.mark.parametrize("name", ["per class", "aps"])
@pytest.mark.parametrize("use_buffers", [True, False])
def test_a_rule_fitted_from_validation_steps_is_never_saved_old_in_silence(use_buffers, name, new_trainer):
    from lightning import LightningModule
    from lightning.pytorch.callbacks import WeightAveraging

    class Streaming(LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.rule = new_network(), RULES[name]()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.01)

        def training_step(self, batch):
            return torch.nn.functional.cross_entropy(self.network(batch[0]), batch[1])

        def validation_step(self, batch):
            self.rule.update(self.network(batch[0]), batch[1])

        def on_validation_epoch_end(self):
            self.rule.finalize()

    def has_own_fit(module):
        thresholds = (module.rule.threshold, fitted_afresh(module.network, RULES[name]).rule.threshold)
        return torch.equal(*map(torch.as_tensor, thresholds))

    def trained(trainer):
        trainer.fit(module := Streaming(), TRAINING, CALIBRATION)
        return has_own_fit(module)

    def loaded(trainer):
        module = Streaming()
        module.load_state_dict(torch.load(trainer.checkpoint_callback.best_model_path)["state_dict"])
        return has_own_fit(module)

    for epochs in (1, 3):
        averaging = WeightAveraging(use_buffers=use_buffers)
        trainer = new_trainer(max_epochs=epochs, num_sanity_val_steps=5, callbacks=averaging)
        assert is_right_or_told(partial(trained, trainer))
        assert is_right_or_told(partial(loaded, trainer))
