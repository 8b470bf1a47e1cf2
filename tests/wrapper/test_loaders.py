"""Every sample counts once and no padding does, in one process."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import data
from torch.utils.data import DataLoader
from tqdm import tqdm

import setvalued_torch as sv
from tests.catalogue import draw, same_state, seeded
from tests.wrapper.counted_rows import SHRINK, numbered, numbers_seen

SAMPLES = numbered(20)
TOKENS = torch.arange(1, 16).view(3, 5)
MASK = torch.tensor([[1, 1, 1, 1, 1], [1, 1, 0, 0, 0], [0, 0, 1, 1, 1]])
REAL = TOKENS[MASK == 1]
STRATA = torch.tensor([2, 0, 1])


def logits_of(tokens):
    return torch.stack([tokens, -tokens], -1) / SHRINK


class Text(nn.Module):
    """Each token has logits of its own, and `arrange` lays the rows out."""

    def __init__(self, arrange=lambda rows, mask: rows):
        super().__init__()
        self.arrange = arrange

    def forward(self, input_ids, attention_mask=None, **_):
        return self.arrange(logits_of(input_ids), attention_mask)


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(SAMPLES)


def calibrated(network, loader, rule=None, **options):
    return sv.SetValuedClassifier(network, rule or sv.FBeta()).calibrate(loader, progress=False, **options)


def is_fitted_on(tokens, network, loader, dim=-1, **options):
    """The threshold of FBeta depends on every row, and needs no labels."""
    fitted = calibrated(network, loader, sv.FBeta(dim=dim), **options).rule
    return same_state(fitted, sv.FBeta(dim=dim).fit(logits_of(tokens.flatten())))


def by_stratum():
    return sv.AverageError(0.5, per_stratum=3)


def is_fitted_by_stratum_on(tokens, network, loader, **options):
    """Whether each of these tokens counted with the label 0, and in the stratum that `STRATA` gives its text."""
    expected = by_stratum().fit(logits_of(tokens), 0 * tokens, strata=STRATA[(tokens - 1) // 5])
    return same_state(calibrated(network, loader, by_stratum(), **options).rule, expected)


def holds_three_samples():
    """Expects the error of a bad second batch, which says how many samples the first had."""
    return pytest.raises(ValueError, match="Batch 1, which starts at sample 3:")


def text_batch(**more):
    return {"input_ids": TOKENS, "attention_mask": MASK, **more}


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(SAMPLES, 6, shuffle=True, generator=seeded(0)),
        DataLoader(SAMPLES, 6, sampler=[*range(20), 3, 3, 19]),
        DataLoader(SAMPLES, 6, sampler=np.arange(40) // 2, collate_fn=lambda rows: torch.stack(rows[::-1])),
        DataLoader(SAMPLES, batch_sampler=[torch.arange(12), torch.arange(4), torch.arange(8, 20)]),
        DataLoader(SAMPLES, None, sampler=data.BatchSampler([*range(20)] * 2, 7, False)),
        DataLoader(SAMPLES.split(5), None, sampler=[0, 1, 1, 2, 3]),
        DataLoader(SAMPLES, None, sampler=[slice(0, 10), slice(10, 20)]),
        DataLoader(SAMPLES, 5, drop_last=True),
        DataLoader(Stream(), 6),
        tqdm(DataLoader(SAMPLES, 6, sampler=[*range(20), 0]), disable=True),
    ],
    ids=["shuffled", "repeats", "reordered", "batches", "fetched whole", "batched", "slices", "even", "stream", "tqdm"],
)
def test_every_sample_counts_once(loader):
    assert sorted(numbers_seen(loader)) == list(range(20))


@pytest.mark.slow
def test_the_loader_and_its_persistent_workers_are_left_as_they_were():
    loader = DataLoader(SAMPLES, 6, sampler=[*range(20), 0], num_workers=1, persistent_workers=True)
    for _ in range(2):
        assert numbers_seen(loader) == list(range(20))
        assert sum(map(len, loader)) == 21
    assert type(loader.batch_sampler) is data.BatchSampler


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop_last": True}, "drop_last=True leaves 2 of the 20 samples out"),
        ({"drop_last": True, "sampler": data.SubsetRandomSampler(range(9), seeded(0))}, "3 of the 9 samples"),
        ({"sampler": data.RandomSampler(SAMPLES, True, generator=seeded(0))}, "draws with replacement"),
        ({"sampler": data.WeightedRandomSampler(range(1, 21), 20, generator=seeded(0))}, "favours some samples"),
    ],
)
def test_samples_that_are_left_out_are_told_of(options, message):
    with pytest.warns(sv.GuaranteeWarning, match=message) as caught:
        seen = numbers_seen(DataLoader(SAMPLES, 6, **options))
    assert len(seen) == len(set(seen)) < 20
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.filterwarnings("ignore:These logits all lie between")
def test_workers_that_each_give_the_whole_stream_are_told_of():
    with pytest.warns(sv.GuaranteeWarning, match="2 workers gave the same batches"):
        numbers_seen(DataLoader(Stream(), 6, num_workers=2))


@pytest.mark.parametrize(
    "arrange",
    [
        lambda rows, _: rows,
        lambda rows, _: rows.transpose(0, 1),
        lambda rows, _: rows.flatten(0, 1),
        lambda rows, mask: rows[mask == 1],
    ],
    ids=["batch first", "time first", "flattened", "unpadded"],
)
def test_padding_never_counts_and_strata_follow_their_rows(arrange):
    network, batch = Text(arrange), text_batch(labels=arrange(0 * TOKENS, MASK), strata=STRATA)
    assert is_fitted_on(REAL, network, [text_batch()])
    assert is_fitted_by_stratum_on(REAL, network, [batch])
    with holds_three_samples():
        calibrated(network, [batch, batch | {"labels": batch["labels"] + 9}], by_stratum())


@pytest.mark.parametrize(
    "mask",
    [
        {"attention_mask": MASK.numpy()},
        {"attention_mask": MASK.float().log()},
        {"src_key_padding_mask": MASK == 0},
        {"attention_mask": torch.ones(3, 5), "decoder_input_ids": TOKENS, "decoder_attention_mask": MASK},
    ],
    ids=["numpy", "additive", "torch", "decoder"],
)
def test_masks_in_any_form(mask):
    assert is_fitted_on(REAL, Text(), [{"input_ids": TOKENS, **mask}])


@pytest.mark.parametrize("labels", [None, torch.full((30,), -1), ["unknown"] * 30], ids=["none", "-1", "names"])
def test_a_size_is_fitted_to_real_tokens_whatever_the_labels(labels):
    logits, tokens = draw(600)[0], torch.arange(600).view(30, 20)
    batch = {"input_ids": tokens, "attention_mask": tokens % 20 < 4, "labels": labels}
    model = sv.SetValuedClassifier(Text(lambda *_: logits[tokens]), sv.AverageSize(2))
    model.calibrate([batch], progress=False)
    assert model(tokens)[:, :4].sum() == 2 * 30 * 4


def test_unpack_may_give_a_dict():
    assert is_fitted_by_stratum_on(
        REAL, Text(), [0 * TOKENS], unpack=lambda labels: text_batch(labels=labels, strata=STRATA)
    )


def test_a_mask_counts_though_the_network_does_not_take_it():
    assert is_fitted_on(REAL, Text(), [text_batch()], unpack=lambda batch: (batch["input_ids"], None))


def test_classes_may_come_before_the_tokens():
    assert is_fitted_on(REAL, Text(lambda rows, _: rows.mT), [text_batch()], dim=1)


def test_a_mask_does_not_touch_rows_that_are_not_its_tokens():
    assert is_fitted_on(TOKENS[:, 0], Text(lambda rows, _: rows[:, 0]), [text_batch()])
    assert is_fitted_on(TOKENS, Text(), [text_batch(decoder_input_ids=TOKENS)])
    three_heads, labels = Text(lambda rows, _: rows[:, :3]), torch.zeros(3, 3)
    square = {"input_ids": TOKENS[:, :3], "attention_mask": MASK[:, :3], "labels": labels}
    assert is_fitted_on(TOKENS[:, :3].repeat(2, 1), three_heads, [text_batch(labels=labels), square])


def test_a_square_batch_is_laid_out_as_the_others():
    square, network = {"input_ids": TOKENS[:, :3], "attention_mask": MASK[:, :3]}, Text(lambda x, _: x.transpose(0, 1))
    assert is_fitted_on(torch.cat([REAL, torch.tensor([1, 2, 3, 6, 7, 13])]), network, [text_batch(), square])
    assert is_fitted_on(torch.cat([torch.tensor([1, 2, 3, 6, 7, 13]), REAL]), network, [square, text_batch()])


@pytest.mark.parametrize("batch_size", [31, 32])
@pytest.mark.parametrize("time_first", ["never", "in the output", "throughout"])
def test_the_mean_size_holds_whatever_the_batch_size(batch_size, time_first):
    logits = draw(320 * 32)[0].view(320, 32, 10)
    real = torch.arange(32) < torch.randint(4, 33, (320, 1), generator=seeded(0))
    logits = logits.where(real[..., None], 9 * torch.eye(10)[0])

    class Tagger(nn.Module):
        def forward(self, tokens, src_key_padding_mask):
            assert (
                tokens.shape[:2]
                == (src_key_padding_mask.T if time_first == "throughout" else src_key_padding_mask).shape
            )
            return tokens.transpose(0, 1) if time_first == "in the output" else tokens

    batches = [
        {"tokens": tokens.transpose(0, 1) if time_first == "throughout" else tokens, "src_key_padding_mask": ~mask}
        for tokens, mask in zip(logits.split(batch_size), real.split(batch_size), strict=True)
    ]
    model = calibrated(Tagger(), batches, sv.AverageSize(3))
    assert model.rule.threshold == sv.AverageSize(3).fit(logits[real]).threshold
    first = real[:batch_size]
    assert torch.equal(model.predict(batches[0]).real, first if time_first == "never" else first.T)


def test_a_square_batch_whose_labels_are_not_laid_out_as_the_output_stops():
    batch = {"input_ids": TOKENS[:, :3], "attention_mask": MASK[:, :3], "labels": (MASK[:, :3] - 1) * 100}
    with pytest.raises(ValueError, match="opposite orders"):
        calibrated(Text(lambda rows, _: rows.transpose(0, 1)), [batch])


def test_a_square_batch_that_cannot_be_told_gets_a_warning():
    network = Text(lambda rows, _: rows.view(3, 3, 2))
    with pytest.warns(sv.InputWarning, match="3 texts of 3 tokens"):
        calibrated(network, [{"input_ids": TOKENS[:, :3], "attention_mask": MASK[:, :3]}])


@pytest.mark.parametrize("labels", [[torch.zeros(4).long()], [], [torch.zeros(4, 8, 8).long()]])
def test_a_data_set_in_place_of_a_loader_is_named(labels):
    network = nn.Sequential(nn.Conv2d(3, 2, 1), nn.BatchNorm2d(2))
    with pytest.raises(ValueError, match=r"TensorDataset.*DataLoader"):
        calibrated(network, data.TensorDataset(torch.ones(4, 3, 8, 8), *labels))


def test_a_list_of_samples_is_named():
    with pytest.raises(ValueError, match="DataLoader"):
        calibrated(nn.BatchNorm2d(3), [(torch.ones(3, 8, 8), 1)] * 4)


def test_a_data_set_of_whole_batches_is_a_loader():
    assert is_fitted_on(TOKENS, Text(), data.TensorDataset(TOKENS[None]))


@pytest.mark.parametrize(
    ("arrange", "batch"),
    [
        (
            lambda rows, _: rows.flatten(0, 1),
            {"input_ids": TOKENS.T, "src_key_padding_mask": MASK == 0, "labels": torch.zeros(15).long()},
        ),
        (lambda rows, _: rows.transpose(0, 1).flatten(0, 1), text_batch(labels=(MASK.T.flatten() - 1) * 100)),
    ],
    ids=["told by the shape", "told by the labels"],
)
def test_rows_flattened_time_first(arrange, batch):
    batch = batch | {"strata": STRATA}
    assert is_fitted_by_stratum_on(REAL, Text(arrange), [batch])
    with holds_three_samples():
        calibrated(Text(arrange), [batch, batch | {"labels": batch["labels"] + 9}], by_stratum())


def test_padding_that_cannot_be_told_asks_for_labels():
    network, labels = Text(lambda rows, _: rows[:, :-1]), torch.zeros(3, 4).long()
    for batch in (text_batch(), text_batch(labels=labels)):
        with pytest.raises(ValueError, match="ignore_index=-100 at the padding"):
            calibrated(network, [batch])
    is_padding = MASK[:, 1:] == 0
    assert is_fitted_on(TOKENS[:, :-1][~is_padding], network, [text_batch(labels=labels.masked_fill(is_padding, -100))])


def test_time_first_batches_keep_their_samples_and_strata():
    def collate(texts):
        tokens = torch.stack(texts, 1)
        return tokens, 9 * (tokens.flatten() == 0), STRATA[(tokens[0] - 1) // 5]  # token 0 has a bad label

    network, texts = Text(lambda rows, _: rows.flatten(0, 1)), [*TOKENS, 0 * TOKENS[0]]
    loader = DataLoader(texts, 4, sampler=[0, 1, 2, 0], collate_fn=collate)
    assert is_fitted_by_stratum_on(TOKENS.flatten(), network, loader)
    with holds_three_samples():
        calibrated(network, DataLoader(texts, 4, sampler=[0, 1, 2, 0, 3], collate_fn=collate), by_stratum())


def test_unshifted_labels_are_told_of_once():
    predicts_next, gives_back = (nn.Embedding.from_pretrained(2 * torch.eye(17).roll(by, 1)) for by in (1, 0))
    with pytest.warns(sv.LabelWarning, match="Shift the labels by one") as caught:
        calibrated(predicts_next, [(TOKENS, TOKENS.masked_fill(MASK == 0, -100))] * 2)
    assert len(caught) == 1
    calibrated(predicts_next, [(TOKENS, TOKENS + 1)])
    calibrated(gives_back, [(TOKENS, TOKENS)])


class Shifting(nn.Module):
    def __init__(self, wrap=lambda logits: logits):
        super().__init__()
        self.wrap, self.scale = wrap, nn.Linear(2, 2, bias=False)
        self.scale.load_state_dict({"weight": torch.eye(2)})

    def forward(self, features, shift=0):
        return self.wrap(self.scale(features) + shift)


@pytest.mark.parametrize(
    ("batch", "shift"),
    [
        ({"features": SAMPLES, "shift": np.ones((20, 1))}, 1),
        ({"features": SAMPLES, "shift": np.ones((20, 1)), "id": np.arange(20), "name": np.array(["a"] * 20)}, 1),
        ({"table": SAMPLES.double().numpy(), "label": np.zeros(20)}, 0),
        ({"table": SAMPLES, "id": np.arange(20), "strata": torch.zeros(20)}, 0),
    ],
)
def test_numpy_entries_go_where_the_network_takes_them(batch, shift):
    assert numbers_seen([batch], Shifting()) == list(range(shift, 20 + shift))


@pytest.mark.parametrize(
    "wrap", [np.asarray, lambda x: {"scores": x.numpy()}, lambda x: SimpleNamespace(logits=x.numpy())]
)
def test_a_network_may_return_numpy(wrap):
    assert is_fitted_on(REAL, Shifting(wrap), [logits_of(REAL)])


def test_strata_come_from_a_key_a_third_part_or_unpack():
    network, features, labels, strata = Shifting(), logits_of(REAL), 0 * REAL, STRATA[(REAL - 1) // 5]
    for batch, options in [
        ({"features": features, "labels": labels, "strata": strata}, {}),
        (({"features": features, "strata": strata}, labels), {}),
        ((features, labels, strata), {}),
        ("anything", {"unpack": lambda _: (features, labels, strata)}),
    ]:
        assert is_fitted_by_stratum_on(REAL, network, [batch], **options)
    with pytest.raises(ValueError, match=r"needs strata.*\(inputs, labels, strata\)"):
        calibrated(network, [(features, labels)], by_stratum())
    with pytest.raises(ValueError, match="unpack returned a Tensor"):
        calibrated(network, [SAMPLES[:2]], unpack=lambda batch: batch)
