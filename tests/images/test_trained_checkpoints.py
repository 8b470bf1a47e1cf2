"""Checkpoints as Lightning and timm write them give their owners' logits."""

import argparse
from pathlib import Path

import lightning
import numpy as np
import pytest
import timm
import torch
from lightning.pytorch.callbacks import WeightAveraging
from PIL import Image
from timm.utils import CheckpointSaver, ModelEmaV3
from torch import nn
from torch.utils.data import DataLoader

from setvalued_torch.images.loading import load_network
from setvalued_torch.images.settings import NetworkSettings
from tests.pictures import MODEL, logits_of, save_picture, seeded_model

pytestmark = pytest.mark.slow


class Task(lightning.LightningModule):
    def __init__(self, attribute, folder):
        super().__init__()
        self.save_hyperparameters()
        self.add_module(attribute, seeded_model(MODEL, num_classes=3).train())
        self.criterion = nn.CrossEntropyLoss(weight=torch.ones(3))

    def training_step(self, batch):
        return self.criterion(getattr(self, self.hparams.attribute)(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


def train(task, path, *callbacks):
    images = torch.randn(6, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, callbacks=list(callbacks), **quiet)
    trainer.fit(task, DataLoader(list(zip(images, [0, 1, 2] * 2, strict=True)), batch_size=2))
    trainer.save_checkpoint(path)
    return str(path)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("attribute", ["network", "backbone"])
def test_lightning(tmp_path, attribute):
    task = Task(attribute, Path("photos"))
    network = load_network(NetworkSettings(MODEL, train(task, tmp_path / "last.ckpt")))
    torch.testing.assert_close(network.module.state_dict(), getattr(task, attribute).state_dict(), rtol=0, atol=0)
    assert len(network.notes) == 1


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_with_averaged_weights(tmp_path):
    path = train(Task("net", "photos"), tmp_path / "last.ckpt", WeightAveraging())
    stored = torch.load(path, weights_only=True)
    assert "took the averaged" in load_network(NetworkSettings(MODEL, path)).notes[0]
    for ema, key in ((None, "state_dict"), (True, "state_dict"), (False, "current_model_state")):
        network = load_network(NetworkSettings(MODEL, path, ema=ema))
        assert torch.equal(network.module.fc.weight, stored[key]["net.fc.weight"])


def test_timm_with_its_flags_and_averaged_weights(tmp_path):
    model = timm.create_model("test_resnet", num_classes=4).eval()
    averaged = ModelEmaV3(model)
    nn.init.normal_(model.fc.weight, generator=torch.Generator().manual_seed(0))
    flags = argparse.Namespace(model="test_resnet", img_size=96, mean=[0.4], std=None, crop_pct=None, interpolation="")
    optimizer = torch.optim.SGD(model.parameters())
    CheckpointSaver(model, optimizer, flags, averaged, checkpoint_dir=str(tmp_path)).save_checkpoint(0, metric=1.0)
    path, photo = str(tmp_path / "model_best.pth.tar"), save_picture(tmp_path / "photo.png")

    transform = timm.data.create_transform(**timm.data.resolve_data_config(vars(flags), model=model))
    for ema, owner in ((None, model), (True, averaged)):
        expected = owner(transform(Image.open(photo))[None]).detach()
        logits = logits_of([photo], NetworkSettings("timm/test_resnet", path, device="cpu", ema=ema))
        np.testing.assert_allclose(logits, expected, atol=1e-4)
    with pytest.raises(ValueError, match="Its training flags name test_resnet"):
        load_network(NetworkSettings(MODEL, path))
