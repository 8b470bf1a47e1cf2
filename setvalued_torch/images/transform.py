"""The preprocessing that a calibration was made with, for use in Python. Pillow and torchvision load on first use."""

import inspect
import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from torch import Tensor

from setvalued_torch.images.provenance import recorded_upright
from setvalued_torch.inputs.limits import LimitError, read_json
from setvalued_torch.wrapper.classifier import SetValuedClassifier

if TYPE_CHECKING:
    from PIL.Image import Image

    from setvalued_torch.images.preprocessing import Preprocessing

    Picture = Image | str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes]


def image_transform(
    calibration: str | os.PathLike[str] | SetValuedClassifier,
) -> Callable[["Picture"], Tensor]:
    """The preprocessing that the command `setvalued logits` gave the images of a calibration.

    The calibration's bound holds only for images that are prepared in the same way.

    Args:
        calibration: The file that `setvalued fit` made from those logits, or a classifier loaded from that file.

    Returns:
        A function from a Pillow image, or from an image file's path, bytes or open file, to a float tensor of shape
        (3, height, width). It turns photos upright as the command did, and can be pickled for a loader's workers.

    Example:
        >>> import setvalued_torch as sv
        >>> transform = sv.image_transform("photos.json")  # from `setvalued logits` and then `setvalued fit`
        >>> transform("photo.jpg").shape
        torch.Size([3, 224, 224])
    """
    from setvalued_torch.images.preprocessing import Preprocessing

    if isinstance(calibration, SetValuedClassifier):
        source, metadata = "This classifier", calibration.metadata
    elif isinstance(calibration, str | os.PathLike):
        source, metadata = str(calibration), _metadata_of(Path(calibration))
    else:
        raise TypeError(f"Give a calibration file's path or a SetValuedClassifier, not {type(calibration).__name__}.")
    provenance = metadata.get("provenance") if isinstance(metadata, dict) else None
    if not isinstance(provenance, dict) or "preprocessing" not in provenance:
        raise ValueError(
            f"{source} records no preprocessing, as only a fit to a file from `setvalued logits` does. "
            "Use the transform that your own loader had when you calibrated."
        )
    return _Transform(Preprocessing.described_by(provenance["preprocessing"], source), recorded_upright(provenance))


def _metadata_of(path: Path) -> Any:
    try:
        document = read_json(path)
    except LimitError:
        raise
    except ValueError as error:
        raise ValueError(f"{path} is not JSON ({error}); give a file from `setvalued fit`.") from None
    return document.get("metadata") if isinstance(document, dict) else None


@dataclass(frozen=True)
class _Transform:
    preprocessing: "Preprocessing"
    upright: bool | None

    def __call__(self, image: "Picture") -> Tensor:
        from setvalued_torch.images import decoding

        if isinstance(image, str | os.PathLike):
            photo = decoding.decode(Path(image), Path(image).read_bytes(), self.upright)
        elif isinstance(image, bytes | bytearray | memoryview):
            photo = decoding.decode(Path("The upload"), bytes(image), self.upright)
        elif hasattr(image, "read"):
            photo = decoding.decode(_name_of(image), _content_of(image), self.upright)
        else:
            photo = decoding.from_pillow(image, self.upright)
        return self.preprocessing.normalize(self.preprocessing.crop(photo.picture)[None])[0].contiguous()


def _name_of(file: Any) -> Path:
    """ImageNet's files are never turned upright, which only their names tell."""
    name = getattr(file, "filename", None) or getattr(file, "name", None)
    return Path(name if isinstance(name, str) else "The upload")


def _content_of(file: Any) -> bytes:
    """From the start, since a web framework or a check may have read the file already."""
    file = file.file if inspect.iscoroutinefunction(file.read) else file  # FastAPI's UploadFile
    if getattr(file, "seekable", bool)():
        file.seek(0)
    if isinstance(file, io.TextIOBase):
        raise TypeError("The image file is open as text; open it with 'rb'.")
    return bytes(file.read())
