import numpy as np
import pytest
import torch

import setvalued_torch as sv
from tests.catalogue import draw


def margin(probabilities):
    best, second = probabilities.topk(2).values.split(1, dim=-1)
    return probabilities - torch.where(probabilities == best, second, best)


def test_a_margin_gives_the_sets_of_its_definition(cifar100, path):
    logits, labels = cifar100[0][:2000], cifar100[1][:2000]
    p = logits.softmax(-1).numpy()
    score = np.stack([np.delete(p, label, 1).max(1) - p[:, label] for label in range(100)], 1)
    quantile = np.sort(score[range(1000), labels[:1000]])[900]
    rule = sv.AverageError(0.1, conformity=margin).fit(logits[:1000], labels[:1000])
    assert np.array_equal(rule(logits[1000:]), score[1000:] <= quantile)


@pytest.mark.parametrize("keywords", [{"max_size": 6, "min_size": 1}, {"per_class": True}, {"per_difficulty": 2}])
def test_it_works_with_the_other_parts(keywords, path):
    logits, labels = draw(400)
    doubled = sv.AverageError(0.2, conformity=lambda p: p.mul_(2), **keywords).fit(logits, labels)
    assert torch.equal(doubled(logits), sv.AverageError(0.2, **keywords).fit(logits, labels)(logits))


def test_it_saves_as_a_state_dict_and_not_as_a_file(tmp_path):
    logits, labels = draw(100)
    rule, loaded = sv.AverageError(0.1, conformity=margin).fit(logits, labels), sv.AverageError(0.1, conformity=margin)
    loaded.load_state_dict(rule.state_dict())
    assert torch.equal(loaded(logits), rule(logits))
    with pytest.raises(RuntimeError, match="'conformity': 'margin'"):
        sv.AverageError(0.1).load_state_dict(rule.state_dict())
    with pytest.raises(ValueError, match="holds no code"):
        rule.save_calibration(tmp_path / "file.json")


def test_a_result_of_another_shape_is_named():
    with pytest.raises(ValueError, match=r"gave shape \(100,\)"):
        sv.AverageError(0.1, conformity=lambda p: p.amax(-1)).fit(*draw(100))
