"""Generated image folders, and a small real network that tells their colours apart."""

from functools import cache

import numpy as np
import torch
from PIL import ExifTags, Image
from torchvision import models

from setvalued_torch.images.inference import Runner
from setvalued_torch.images.loading import load_network
from setvalued_torch.images.pipeline import find_images, logits_of_images
from setvalued_torch.images.settings import NetworkSettings

MODEL = "shufflenet_v2_x0_5"
COLOURS = {"blue": (30, 30, 220), "green": (30, 220, 30), "red": (220, 30, 30)}
TRANSFORM = models.ShuffleNet_V2_X0_5_Weights.IMAGENET1K_V1.transforms()


def picture(colour="red", seed=0):
    noise = np.random.default_rng(seed).integers(-30, 30, (24, 32, 3))
    return Image.fromarray((noise + COLOURS[colour]).astype(np.uint8))


def save_picture(path, colour="red", seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    picture(colour, seed).save(path)
    return path


def save_on_its_side(image, path):
    """As a phone held upright stores a photo: turned left, with EXIF that says to turn it right."""
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    path.parent.mkdir(parents=True, exist_ok=True)
    image.transpose(Image.Transpose.ROTATE_90).save(path, "PNG", exif=exif)
    return path


def colour_folders(folder, count):
    """`count` images, 000.png and so on, dealt in turn to one folder per colour."""
    for index in range(count):
        colour = list(COLOURS)[index % 3]
        save_picture(folder / colour / f"{index:03d}.png", colour, index)
    return folder


def touch(folder, *names):
    """Empty files, for code that reads only names."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder


def seeded_model(name, **options):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return models.get_model(name, **options).eval()


@cache
def colour_network():
    """Random filters, with a last layer that picks the nearest colour. Callers must not change it."""
    network = seeded_model(MODEL, num_classes=3)
    inputs = torch.stack([TRANSFORM(picture(colour, seed)) for colour in COLOURS for seed in range(2)])
    head, network.fc = network.fc, torch.nn.Identity()
    for layer in network.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            torch.nn.init.constant_(layer.bias, 2)  # Nearly linear: fifty random ReLU layers would be chaotic.
    torch.optim.swa_utils.update_bn([inputs], network)
    with torch.no_grad():
        centres = network(inputs).view(3, 2, -1).mean(1)
        directions = centres - centres.mean(0)
        head.weight.copy_(3 * directions / directions.square().sum(1, keepdim=True))
        head.bias.copy_(-head.weight @ centres.mean(0))
    network.fc = head
    return network


def colour_settings(folder):
    """Save the colour network in `folder`, and return settings that load it."""
    torch.save(colour_network().state_dict(), folder / "colours.pt")
    return NetworkSettings(MODEL, str(folder / "colours.pt"), device="cpu", batch_size=4, workers=0)


def flags_of(settings):
    names = ("model", "weights", "device", "batch_size", "workers")
    return [f"--{name.replace('_', '-')}={getattr(settings, name)}" for name in names]


def plain_logits(paths):
    """The colour network's logits, by torchvision's own recipe."""
    with torch.no_grad():
        return colour_network()(torch.stack([TRANSFORM(Image.open(path).convert("RGB")) for path in paths])).numpy()


def logits_of(paths, settings):
    return logits_of_images(find_images(paths), Runner(load_network(settings), settings))


def read_arrays(path):
    with np.load(path, allow_pickle=False) as file:
        return dict(file)
