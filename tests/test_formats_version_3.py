"""Version 3 adds gates, names of strata and class counts, and how a table was read. The samples are never rewritten."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.cli.main import main

FROZEN = Path(__file__).parent / "frozen/version_3"
STRATA = ["lyon", "nice"] * 20


def assert_gives_the_stored_sets(name, unfitted, **beside):
    stored = torch.load(FROZEN / f"{name}.pt", weights_only=False)  # our own sample
    unfitted.load_state_dict(stored["state_dict"])
    from_file = sv.Rule.from_calibration(FROZEN / f"{name}.json")
    for rule in (from_file, unfitted, stored["rule"], stored["stream"].finalize()):
        assert torch.equal(rule(stored["logits"], **beside), stored["sets"])


def test_a_rule_with_names_gives_the_sets_that_it_gave():
    rule = sv.AverageError(0.2, per_stratum=2, class_counts={"cat": 30, "dog": 5, "fox": 100})
    assert_gives_the_stored_sets("names", rule, strata=STRATA)


GATED = {
    "selective": lambda: sv.SelectiveError(0.3, per_stratum=2),
    "unfamiliar": lambda: sv.AverageError(0.2, per_stratum=2, unfamiliar_share=0.1),
}


@pytest.mark.parametrize("name", GATED)
def test_a_rule_with_a_gate_gives_the_sets_that_it_gave(name):
    assert_gives_the_stored_sets(name, GATED[name](), strata=STRATA)


SEVERAL_OR_WEIGHTED = {
    "missed": lambda: sv.AverageError(0.2, multilabel=True),
    "false": lambda: sv.FalseDiscovery(0.2),
    "weighted": lambda: sv.AverageError(0.2, class_weight=[1, 2, 3]),
}


@pytest.mark.filterwarnings("ignore:With these weights")
@pytest.mark.parametrize("name", SEVERAL_OR_WEIGHTED)
def test_a_rule_with_several_labels_or_weights_gives_the_sets_that_it_gave(name):
    assert_gives_the_stored_sets(name, SEVERAL_OR_WEIGHTED[name]())


def test_an_evaluation_of_several_labels_reports_what_it_did():
    stored = torch.load(FROZEN / "missed.pt", weights_only=False)  # our own sample
    assert repr(stored["evaluation"]) == repr(sv.evaluate(stored["sets"], stored["labels"], multilabel=True))


@pytest.mark.parametrize(("grade", "error"), [(2, 0), (1, 1)])
def test_a_table_is_read_as_at_the_fit(tmp_path, capsys, grade, error):
    row = {"logit_std": -0.5, "grade": grade, "logit_3": -5.5, "logit_2": 5.5, "logit_1": -5.5}
    pd.DataFrame([row]).to_csv(tmp_path / "new.csv", index=False)
    main(["evaluate", str(FROZEN / "table.json"), str(tmp_path / "new.csv"), "--json"])
    assert json.loads(capsys.readouterr().out)["error"] == error
