import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import setvalued_torch as sv
from tests.catalogue import draw


def follow(rule, logits, labels=None, batch=16):
    """The sets that were given out."""
    given = []
    for rows in torch.arange(len(logits)).split(batch):
        given.append(rule(logits[rows]))
        rule.track(given[-1], None if labels is None else labels[rows])
    return torch.cat(given)


def test_the_known_answer_when_the_logits_double(cifar100):
    logits, labels = torch.cat([cifar100[0][:6000], 2 * cifar100[0][6000:]]), cifar100[1]
    by_error, by_size = sv.AverageError(0.1).fit(logits[:2000], labels[:2000]), sv.AverageSize(3).fit(logits[:2000])
    assert sv.evaluate(by_error(logits[6000:]), labels[6000:]).error == pytest.approx(0.155, abs=1e-3)
    assert sv.evaluate(by_size(logits[6000:]), labels[6000:]).mean_size == pytest.approx(1.72, abs=1e-2)
    last = sv.evaluate(follow(by_error, logits[2000:], labels[2000:])[-2000:], labels[-2000:])
    assert (last.error, last.mean_size) == (pytest.approx(0.102, abs=1e-3), pytest.approx(2.38, abs=1e-2))
    assert follow(by_size, logits[2000:])[-2000:].sum() / 2000 == pytest.approx(2.97, abs=1e-2)


@pytest.mark.parametrize("order", ["by class", "worst first"])
def test_the_steps_telescope_on_any_sequence(order, cifar100):
    logits, labels = cifar100
    rule = sv.AverageError(0.1, min_size=1).fit(logits[:2000], labels[:2000])
    key = labels if order == "by class" else logits.softmax(-1)[range(10_000), labels]
    rows, start = key[2000:].argsort(stable=True)[: 8000 if order == "by class" else 1600] + 2000, rule.threshold
    error = sv.evaluate(follow(rule, logits[rows], labels[rows]), labels[rows]).error
    assert error == pytest.approx(0.1 - math.log(rule.threshold / start) / (0.05 * len(rows)), abs=1e-9)


@pytest.mark.parametrize("batch", [1, 16, 256, 4096])
def test_sizes_settle_with_batches_of_any_size(batch):
    steps = max(60, 2000 // batch)
    rule, logits = sv.AverageSize(3).fit(draw(50, scale=1)[0]), draw(steps * batch, scale=3)[0]
    late = follow(rule, logits, batch=batch)[len(logits) // 2 :].sum(-1).float()
    assert late.mean() == pytest.approx(3, abs=0.15)
    assert [part.mean() for part in late.chunk(4)] == pytest.approx([3] * 4, abs=0.3)


def test_late_labels_keep_the_bound():
    rule, (logits, labels) = sv.AverageError(0.1).fit(*draw(200)), draw(4000, seed=1)
    given = []
    for position, batch in enumerate((3 * logits).split(10)):
        given.append(rule(batch))
        if position >= 10:
            rule.track(given[position - 10], labels.split(10)[position - 10])
    assert sv.evaluate(torch.cat(given), labels).error == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("counts", [None, [1000, 1, 3]])
@pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning")  # the threshold swings
def test_the_threshold_stays_where_it_can_come_back_from(counts):
    rule, certain = sv.AverageError(0.1, class_counts=counts).fit(*draw(50, 3)), 200 * torch.eye(3)
    rule.track(torch.ones(64, 3, dtype=torch.bool), [0] * 64, rate=1e6)
    assert not rule(certain).any()
    assert rule.track(rule(certain), [0, 1, 2])(certain)[1, 1]
    assert rule.track(torch.zeros(1, 3, dtype=torch.bool), [0], rate=1e6).threshold == torch.finfo().tiny


def test_padding_does_not_count_and_an_example_counts_once():
    def step(rule, sets, labels):
        start = rule.fit(*(each.view(50, 2, -1) for each in draw(100, 2))).threshold
        return math.log(rule.track(sets, labels, rate=0.01).threshold / start) / 0.01

    sets = torch.tensor([[True, False]]).expand(2, 3, 2)
    labels = torch.tensor([[0, 0, 1], [1, -100, -100]])
    assert step(sv.AverageError(0.1), sets, labels) == pytest.approx(4 * 0.1 - 2)
    assert step(sv.AverageError(0.1, unit="example"), sets, labels) == pytest.approx(2 * 0.1 - 1 / 3 - 1)
    assert step(sv.AverageSize(1.25), sets, labels) == pytest.approx(4 * (1 / 1.25 - 1) / 10)
    assert step(sv.AverageError(0.1), sets, torch.full((2, 3), -100)) == 0


def test_the_moved_threshold_is_saved(tmp_path):
    logits, labels = draw(300)
    model = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.1), "fit")
    start = model.calibrate([(logits, labels)], progress=False).rule.threshold
    model.rule.track(model.predict(logits), labels.roll(1), rate=0.01)
    model.save_calibration(tmp_path / "file.json")
    loaded = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.1))
    loaded.load_state_dict(model.state_dict())
    opened = sv.SetValuedClassifier.from_calibration(torch.nn.Identity(), tmp_path / "file.json")
    for other in (loaded, opened, pickle.loads(pickle.dumps(model))):
        assert other.rule.threshold == model.rule.threshold < start
        assert torch.equal(other(logits), model(logits))


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_threads_lose_no_step_and_nothing_recompiles(compiled):
    logits, labels = draw(100)
    rule, full = sv.AverageError(0.1).fit(logits, labels), torch.ones(1, 10, dtype=torch.bool)
    call, start = torch.compile(rule, backend="aot_eager", fullgraph=True) if compiled else rule, rule.threshold
    call(logits)

    def work(_):
        rule.track(full, [0], rate=0.01)
        return call(logits)

    with torch.compiler.set_stance("fail_on_recompile"), ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(800)))
        assert torch.equal(call(logits), logits.softmax(-1) >= rule.threshold)
    assert math.log(rule.threshold / start) == pytest.approx(800 * 0.01 * 0.1)


@pytest.mark.parametrize(
    "rule", [sv.TopK(2), sv.APS(0.1), sv.AverageError(0.3, per_class=True), sv.AverageError(0.1, conformity=torch.log)]
)
def test_other_rules_say_that_they_cannot_track(rule):
    logits, labels = draw(300)
    with pytest.raises(ValueError, match="Fit any other rule again"):
        rule.track(rule.fit(logits, labels)(logits), labels)


def test_misuse_is_named_and_moves_nothing():
    logits, labels = draw(100)
    rule = sv.AverageError(0.1).fit(logits, labels)
    start, sets = rule.threshold, rule(logits)
    for arguments, complaint in [
        ((sets,), "give labels"),
        ((logits, labels), "not scores"),
        ((sets[:, :5], labels % 5), "5 classes"),
        ((sets, labels, -1), "rate=-1"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            rule.track(*arguments)
    assert rule.threshold == start
    with pytest.raises(sv.NotFittedError, match="first batch is enough"):
        sv.AverageSize(2).track(sets)


def test_a_captured_cuda_graph_is_not_left_behind_in_silence(monkeypatch):
    logits, labels = draw(100)
    rule = sv.AverageError(0.1).fit(logits, labels)
    with monkeypatch.context() as patch:
        patch.setattr("setvalued_torch.rules.calls.is_being_captured", lambda scores: True)
        sets = rule(logits)
    rule.load_state_dict(rule.state_dict())
    with pytest.warns(sv.StaleFitWarning, match="Capture it again"):
        rule.track(sets, labels.roll(1))


def test_labels_too_late_for_the_rate_warn_and_the_advice_works(cifar100):
    logits, labels = cifar100

    def mean_size(rate):
        rule, sizes = sv.AverageError(0.1).fit(logits[:2000], labels[:2000]), []
        for start in [2000, 4000, 6000, 8000] * 3:
            sets = rule(logits[start : start + 2000])
            sizes.append(sets.sum() / 2000)
            for batch in zip(sets.split(50), labels[start : start + 2000].split(50), strict=True):
                rule.track(*batch, rate=rate)
        return sum(sizes) / len(sizes)

    with pytest.warns(UserWarning, match="rate under 10 / n"):
        assert mean_size(0.05) > 10
    assert mean_size(10 / 2000) < 2.2


def test_a_bound_out_of_reach_warns():
    logits, labels = draw(640)
    capped, floored = sv.AverageError(0.3, max_size=4), sv.AverageSize(3, max_pointwise_error=0.5)
    for rule in (capped, floored):
        rule.fit(logits, labels)
        with pytest.warns(UserWarning, match="can go no further"):
            rule.track(rule(logits / 100), labels.roll(1), rate=100)


def test_true_labels_of_probability_0_that_keep_the_bound_out_of_reach_warn():
    logits, labels = draw(640)
    rule = sv.AverageError(0.05, from_logits=False).fit(logits.softmax(-1), labels)
    with pytest.warns(UserWarning, match="probability 0"):
        follow(rule, torch.eye(10)[logits.argmax(-1)].repeat(20, 1), labels.repeat(20))


def test_large_calls_that_miss_more_than_the_steps_see_warn():
    logits, labels = draw(512)

    def alternate(scale):
        rule = sv.AverageError(0.1).fit(logits, labels)
        for _ in range(100):
            rule.track(rule(logits[:64]), labels[:64]).track(rule(scale * logits), labels)

    alternate(1)
    with pytest.warns(UserWarning, match="batches of one size"):
        alternate(4)


def test_a_tracked_threshold_has_the_luck_of_its_steps():
    (logits, labels), (new, new_labels) = draw(5000), draw(5000, seed=1)
    rule = sv.AverageError(0.1).fit(logits, labels).track(torch.ones(1, 10, dtype=torch.bool), [0])
    assert rule.judge(rule(1.3 * new), new_labels).outcome == "broken"
    follow(rule, logits, labels)
    verdict = rule.judge(rule(new), new_labels)
    assert verdict.outcome != "broken"
    assert verdict.calibration_rows == pytest.approx(1 / (0.05 * 0.1), rel=0.05)


def test_a_bound_of_zero_cannot_be_tracked():
    logits, labels = draw(100)
    rule = sv.AverageError(0, guarantee="plugin").fit(logits, labels)
    with pytest.raises(ValueError, match="give one above 0"):
        rule.track(rule(logits), labels)
