"""The preprocessing that a calibration was made with, for use in Python. Pillow and torchvision load on first use."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from setvalued_torch.images.provenance import recorded_upright
from setvalued_torch.inputs.limits import LimitError, read_json
from setvalued_torch.wrapper.classifier import SetValuedClassifier

if TYPE_CHECKING:
    from PIL.Image import Image

    from setvalued_torch.images.preprocessing import Preprocessing


def image_transform(
    calibration: str | os.PathLike[str] | SetValuedClassifier,
) -> Callable[["Image | str | os.PathLike[str]"], Tensor]:
    """The steps by which `setvalued logits` fed the network that a calibration was fitted on.

    The bound holds only for images that are prepared in the same way.

    Args:
        calibration: The file that `setvalued fit` made from such logits, or a classifier loaded from it.

    Returns:
        A function from a Pillow image, or an image file's path, to a float tensor of shape (3, height, width).
        It turns photos upright as the command did, and can be pickled for a loader's workers.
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

    def __call__(self, image: "Image | str | os.PathLike[str]") -> Tensor:
        from setvalued_torch.images import decoding

        if isinstance(image, str | os.PathLike):
            photo = decoding.decode(Path(image), Path(image).read_bytes(), self.upright)
        else:
            photo = decoding.from_pillow(image, self.upright)
        return self.preprocessing.normalize(self.preprocessing.crop(photo.picture)[None])[0].contiguous()
