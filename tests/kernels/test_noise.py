from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

from setvalued_torch.kernels.noise import Draw, drawn_noise, next_draw, row_digests
from tests.catalogue import draw, seeded


def noise(seed, start, count):
    return drawn_noise(torch.zeros(count, 2), Draw(seed, start))


def assert_uniform(values):
    assert stats.kstest(values, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("seed", [0, 1, 2**40])
def test_equal_rows_get_uniform_and_uncorrelated_noise(seed):
    values = noise(seed, 0, 100_000)
    assert_uniform(values)
    for other_seed, start in [(seed, 1), (seed, 256), (seed, 2**16), (seed + 1, 0)]:
        assert abs(stats.pearsonr(values, noise(other_seed, start, 100_000)).statistic) < 0.012


def test_a_sequence_is_the_same_in_any_pieces():
    logits = draw(100)[0]
    pieces = [drawn_noise(logits[:17], Draw(3, 5)), drawn_noise(logits[17:], Draw(3, torch.tensor(22)))]
    assert torch.equal(drawn_noise(logits, Draw(3, 5)), torch.cat(pieces))


ROWS = {
    "one-hot": lambda: torch.eye(500),
    "log one-hot": lambda: torch.eye(500).log(),
    "bfloat16": lambda: draw(500)[0].bfloat16(),
    "tiny": lambda: draw(500)[0] * 1e-38,
    "huge": lambda: draw(500)[0] * 1e36,
    "overconfident": lambda: (draw(500)[0].double() * 40).softmax(-1),
    "opposite": lambda: torch.linspace(-9, 9, 500)[:, None] * torch.tensor([1, -1]),
}


@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
def test_rows_at_one_position_get_uniform_noise(rows):
    rows = rows()
    assert len(row_digests(rows).unique()) == len(rows)
    assert_uniform([float(drawn_noise(row, Draw(0, 7))) for row in rows[:200]])


@pytest.mark.parametrize("name", ["mnist", "20news"])
def test_real_overconfident_rows_are_told_apart(name, data_dir):
    with np.load(data_dir / f"scores/{name}.npz") as arrays:
        rows = torch.from_numpy(arrays["probabilities"])
    assert len(row_digests(rows).unique()) == len(rows.unique(dim=0))


def every_kind_of_float(dtype):
    integers = torch.int32 if dtype == torch.float32 else torch.int64
    limits, precision = torch.iinfo(integers), torch.finfo(dtype)
    values = torch.randint(limits.min, limits.max, (3000,), dtype=integers, generator=seeded(0)).view(dtype)
    edges = torch.tensor([0, 1, 2, 0.5, precision.tiny, precision.max, torch.inf], dtype=dtype)
    edges = torch.cat([edges, edges.nextafter(torch.zeros_like(edges)), edges.nextafter(edges + 1)])
    return torch.cat([values.nan_to_num(), edges, -edges]).view(-1, 3)


class Digests(torch.nn.Module):
    def forward(self, scores):
        return row_digests(scores)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dynamo", [False, True])
def test_digests_are_the_same_in_onnx(dtype, dynamo, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    scores, file = every_kind_of_float(dtype), tmp_path / "digests.onnx"
    torch.onnx.export(Digests().eval(), (scores,), file, input_names=["scores"], dynamo=dynamo)
    (digests,) = runtime.InferenceSession(file).run(None, {"scores": scores.numpy()})
    assert np.array_equal(digests, row_digests(scores))


def test_threads_never_share_a_position():
    with torch.inference_mode():
        counter = torch.tensor(5)
    with ThreadPoolExecutor(4) as threads:
        starts = list(threads.map(lambda _: next_draw(0, counter, 3).start, range(400)))
    assert sorted(starts) == list(range(5, 1205, 3))
