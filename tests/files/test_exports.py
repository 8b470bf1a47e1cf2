"""Scores as other tools save them are read rightly, or the command stops."""

import numpy as np
import pytest

from setvalued_torch.cli.main import build_parser, main
from setvalued_torch.cli.shared_flags import reading_options
from setvalued_torch.files.score_file import read_scores
from tests.files.exports import EXPORTS

# These hold all that a fit needs, but in a form that is not read.
STOPS = {
    "keras_savetxt": "If they are one-hot labels, save the class",
    "timm_ranks_with_index": "as ranks do",
    "timm_json": 'orient="records"',
    "pipeline_zero_shot": "as ranks do",
}


@pytest.mark.filterwarnings("ignore:.*title above the table")
@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_read_or_stops(name, capsys):
    export = EXPORTS[name]()
    command = f"fit {export.file} {export.flags} --rule average-error --error 0.1 -o fitted.json".split()
    status, printed = main(command), capsys.readouterr().err
    if export.probabilities is None or name in STOPS:
        assert status == 1, printed
        assert STOPS.get(name, "") in printed
        return
    assert status == 0, printed
    args = build_parser().parse_args(command)
    read = read_scores(args.scores, reading_options(args))
    counted = read.labels >= 0
    chances = read.scores.softmax(1) if read.from_logits else read.scores
    np.testing.assert_allclose(chances[counted], export.probabilities, atol=1e-6)
    assert read.labels[counted].tolist() == export.labels.tolist()
