"""ResNet-18, calibrated on half of the ImageNet images, answers the others from short-lived processes."""

import functools
from types import SimpleNamespace

import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import setvalued_torch as sv
from tests.catalogue import seeded
from tests.wrapper.workers import in_forks

pytestmark = pytest.mark.slow

HALF, IMAGES_PER_WORKER = 250, 25
RULES = {"average-error": functools.partial(sv.AverageError, 0.1), "aps": functools.partial(sv.APS, 0.1)}


def images_in(files, network):
    import timm

    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    return torch.stack([transform(Image.open(file).convert("RGB")) for file in files])


def answer(folder, files):
    """Each image's logits, and its sets from a fresh load of each calibration around a network in train mode."""
    import timm

    network, replies = timm.create_model("resnet18.a1_in1k", checkpoint_path=folder / "weights.pt"), []
    assert network.training
    network.forward = functools.cache(network.forward)  # the two rules share a pass, which is also read back below
    for image in images_in(files, network).split(1):
        sets = {name: sv.SetValuedClassifier.from_calibration(network, folder / name)(image) for name in RULES}
        replies.append({name: row.tolist() for name, row in {"logits": network(image), **sets}.items()})
    return replies


@pytest.fixture(scope="module")
def job(data_dir, tmp_path_factory):
    """This process runs the network on the first half of the images, and the workers run it on the second."""
    import timm

    folder, network = tmp_path_factory.mktemp("served"), timm.create_model("resnet18.a1_in1k", pretrained=True)
    torch.save(network.state_dict(), folder / "weights.pt")
    network.to(memory_format=torch.channels_last)  # faster on a CPU
    files = sorted((data_dir / "imagenet/val").glob("*.JPEG"))
    label_of = dict(line.split() for line in (data_dir / "imagenet/labels/val.txt").read_text().splitlines())
    labels = torch.tensor([int(label_of[file.name]) for file in files])

    outputs = []
    network.register_forward_hook(lambda *call: outputs.append(call[-1]))
    model = sv.SetValuedClassifier(network, RULES["average-error"](), temperature="fit")
    model.calibrate(DataLoader(TensorDataset(images_in(files[:HALF], network), labels[:HALF]), 10), progress=False)
    model.save_calibration(folder / "average-error")
    logits = torch.cat(outputs)
    adaptive = RULES["aps"]().fit(logits, labels[:HALF])
    sv.SetValuedClassifier(network, adaptive).save_calibration(folder / "aps")
    adaptive(logits[:1])  # loads the compiled loops here, so that the workers inherit them

    first_sets = model(images_in(files[HALF::IMAGES_PER_WORKER], network))  # of each worker's first image
    requests = [files[start : start + IMAGES_PER_WORKER] for start in range(HALF, len(files), IMAGES_PER_WORKER)]
    replies = [reply for worker in in_forks(functools.partial(answer, folder), requests) for reply in worker]
    served = {name: torch.cat([torch.tensor(reply[name]) for reply in replies]) for name in replies[0]}
    logits = torch.cat([logits, served["logits"]])
    return SimpleNamespace(model=model, logits=logits, labels=labels, first_sets=first_sets, served=served)


def test_the_network_ran_in_eval_mode(job):
    assert (job.logits.argmax(1) == job.labels).sum() == 363  # 72.6 %


def test_workers_give_the_one_process_sets(job):
    sets = job.served["average-error"]
    assert torch.equal(sets, job.model.rule(job.model.scaling(job.served["logits"])))
    assert torch.equal(sets[::IMAGES_PER_WORKER], job.first_sets)


def test_workers_keep_the_bound_of_aps(job):
    deviation = (0.1 * 0.9 * 2 / HALF) ** 0.5  # both halves are samples
    assert sv.evaluate(job.served["aps"], job.labels[HALF:]).error == pytest.approx(0.1, abs=2 * deviation)


def test_the_bound_holds_over_many_splits(job):
    model, errors = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.15), "fit"), []
    for seed in range(100):
        fit, test = torch.randperm(500, generator=seeded(seed)).split(300)
        model.calibrate([(job.logits[fit], job.labels[fit])], progress=False)
        errors.append(sv.evaluate(model(job.logits[test]), job.labels[test]).error)
    assert sum(errors) / 100 == pytest.approx(22 / 151, abs=0.012)  # three standard errors
