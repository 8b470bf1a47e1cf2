"""Read and decode batches of images, in workers, and recognise the batches that are already done."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from setvalued_torch.images.decoding import decode
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.inputs.limits import LimitError


class Batch(NamedTuple):
    """`pixels` is None if the batch is done. An `error` travels as text, to leave its traceback behind."""

    key: str = ""
    pixels: Tensor | None = None
    error: str = ""
    n_turned: int = 0


@dataclass(frozen=True)
class ImageBatches(Dataset[Batch]):
    """Consecutive images, `size` at a time.

    A batch's key is a hash of the `recipe` and of its files' bytes. Whatever is stored under that key is
    therefore the answer for these very images, and mending one image leaves the other batches valid.
    """

    folder: Path
    files: Sequence[str]
    size: int
    preprocessing: Preprocessing
    recipe: str = ""
    done: frozenset[str] = frozenset()
    upright: bool | None = None

    def __len__(self) -> int:
        return -(-len(self.files) // self.size)

    def __getitem__(self, index: int) -> Batch:
        try:
            contents = self._read(index)
            key = self._key(contents)
            if key in self.done:
                return Batch(key)
            crops, turned = zip(*map(self._crop, self.paths(index), contents), strict=True)
            return Batch(key, torch.stack(crops), n_turned=sum(turned))
        except (OSError, LimitError) as error:
            return Batch(error=str(error))

    def span(self, index: int) -> slice:
        return slice(index * self.size, (index + 1) * self.size)

    def paths(self, index: int) -> list[Path]:
        return [self.folder / file for file in self.files[self.span(index)]]

    def key(self, index: int) -> str:
        return self._key(self._read(index))

    def _read(self, index: int) -> list[bytes]:
        return [path.read_bytes() for path in self.paths(index)]

    def _key(self, contents: list[bytes]) -> str:
        digests = b"".join(hashlib.sha256(content).digest() for content in contents)
        return hashlib.sha256(self.recipe.encode() + digests).hexdigest()

    def _crop(self, path: Path, content: bytes) -> tuple[Tensor, bool]:
        picture, was_turned = decode(path, content, self.upright)
        try:
            return self.preprocessing.crop(picture, path), was_turned
        except LimitError:
            raise
        except (MemoryError, ValueError) as error:  # A thin image grows very long, or shrinks to nothing.
            raise OSError(f"{path} cannot be resized ({error!r}); crop or remove it, and run again.") from error
