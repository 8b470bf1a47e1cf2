"""From an image file to an upright RGB picture, within limits on its shape."""

import io
import re
import struct
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.inputs.limits import IMAGE_ASPECT, IMAGE_PIXELS, LimitError

_HEADERS_TO_CHECK = 500
_IMAGENET_FILE = re.compile(r"(ILSVRC2012_(val|test)_\d{8}(_n\d{8})?|n\d{8}_\d+)\.JPEG")
_HEIF_START = re.compile(rb"....ftyp(he[iv][cxms]|m[is]f1)", re.DOTALL)
_PILLOW_SETTINGS = threading.RLock()


class Photo(NamedTuple):
    picture: Image.Image
    was_turned: bool


def is_imagenet_file(name: str) -> bool:
    """Whether a file is named as ImageNet's are. Networks are trained and tested on those with EXIF ignored."""
    return _IMAGENET_FILE.fullmatch(name) is not None


def decode(path: Path, content: bytes, upright: bool | None = None) -> Photo:
    """Decode the bytes of an image file, in any format.

    `upright` says whether to apply the EXIF orientation. By default it is applied to all but ImageNet's files.
    """
    with _opened(path, io.BytesIO(content)) as image:
        return _as_photo(image, path.name, upright)


def from_pillow(image: Image.Image, upright: bool | None = None) -> Photo:
    """Do what `decode` does to an image that is already open, without changing that image."""
    if not isinstance(image, Image.Image):
        raise TypeError(
            f"Give a Pillow image, or an image file's path, bytes or open file, not {type(image).__name__}."
        )
    _check_shape("The image", *image.size)
    return _as_photo(image.copy(), Path(str(getattr(image, "filename", ""))).name, upright)


def check_headers(paths: Iterable[Path]) -> None:
    """Refuse files that are not images or are past the limits. To be quick, only the first files are checked."""
    for path in islice(paths, _HEADERS_TO_CHECK):
        with path.open("rb") as file, _opened(path, file):
            pass


def _check_shape(source: object, width: int, height: int) -> None:
    if max(width, height) > IMAGE_ASPECT * min(width, height):
        raise LimitError.past(
            f"{source} has {width:,} × {height:,} pixels", f"{IMAGE_ASPECT:,} to 1", "crop or remove it"
        )


def _as_photo(image: Image.Image, name: str, upright: bool | None) -> Photo:
    """Turn `image` upright and make it RGB. This changes `image`, since a copy of a large photo takes a gigabyte."""
    image.load()
    turns = False
    if not is_imagenet_file(name) if upright is None else upright:
        with suppress(Exception):  # Broken EXIF raises nearly anything, and is no reason to lose the picture.
            turns = image.getexif().get(ExifTags.Base.Orientation) in range(2, 9)
    if turns:
        # Pillow turns the pixels first. These errors come afterwards, when it rewrites a broken EXIF.
        with suppress(TypeError, KeyError, ValueError, SyntaxError, struct.error):
            ImageOps.exif_transpose(image, in_place=True)
    if image.mode[0] in "IF":
        image = _to_8_bits(image, name)
    return Photo(image if image.mode == "RGB" else image.convert("RGB"), turns)


def _to_8_bits(image: Image.Image, name: str) -> Image.Image:
    """Scale a grey image of 16 or 32 bits down to 8. Pillow's own conversion would clip the values.

    Whole numbers have one scale, with white at 65,535, so that a dark frame stays dark beside a bright one.
    """
    values = np.asarray(image)
    low, high = values.min(), values.max()
    if image.mode == "F":
        if low >= -0.05 and high <= 1.05:  # Resampling overshoots a little.
            return Image.fromarray((values.clip(0, 1) * 255).round().astype(np.uint8))
        if low >= -13 and 16 <= high <= 268:
            return image.convert("L")
    elif low >= 0 and high < 2**16:
        if 0 < high < 2**8:
            warn(
                f"{name or 'The image'} has 16 bits and is all but black. If its white is 255, save it with 8.",
                InputWarning,
            )
        return Image.fromarray((values >> 8).astype(np.uint8))
    raise ValueError(f"its values run from {low:g} to {high:g}, so white is unknown: save it with 8 bits a colour")


@contextmanager
def _opened(path: Path, file: BinaryIO) -> Iterator[Image.Image]:
    is_heif = _HEIF_START.match(file.read(12))
    has_plugin = is_heif and _add_heif_plugin()
    try:
        with _pixel_limit():
            image = Image.open(file)
            _check_shape(path, *image.size)
            yield image
    except LimitError:
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise LimitError.past(f"{path} is too large", f"{IMAGE_PIXELS:,} pixels", "shrink or remove it") from None
    except Exception as error:  # Each format's decoder has its own family of errors.
        if is_heif and not has_plugin and isinstance(error, UnidentifiedImageError):
            raise OSError(f"{path} is a HEIC photo, which needs a plug-in; run: pip install pillow-heif") from None
        raise OSError(f"{path} cannot be decoded ({_cause(error)}); replace or remove it, and run again.") from error


def _cause(error: Exception) -> object:
    if isinstance(error, MemoryError):
        return "it does not fit in memory"
    return "not a known image format" if isinstance(error, UnidentifiedImageError) else error


@contextmanager
def _pixel_limit() -> Iterator[None]:
    """Apply our limit on pixels. Pillow's is below a phone's 200 megapixels, and only a global variable sets it."""
    with _PILLOW_SETTINGS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="PIL")  # of broken EXIF and of transparency
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, IMAGE_PIXELS
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = before


def _add_heif_plugin() -> bool:
    if find_spec("pillow_heif") is None:
        return False
    from pillow_heif import register_heif_opener

    if "HEIF" not in Image.OPEN:
        register_heif_opener()
    return True
