"""Read and decode batches of images, in workers, and recognise the batches that are already done."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image, UnidentifiedImageError
from torch import Tensor
from torch.utils.data import Dataset

from setvalued_torch.images.decoding import Preprocessing, decode


class Batch(NamedTuple):
    """`pixels` is None if the batch is done. An `error` travels as text, to leave its traceback behind."""

    key: str = ""
    pixels: Tensor | None = None
    error: str = ""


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

    def __len__(self) -> int:
        return -(-len(self.files) // self.size)

    def __getitem__(self, index: int) -> Batch:
        try:
            contents = self._read(index)
            key = self._key(contents)
            if key in self.done:
                return Batch(key)
            return Batch(key, torch.stack(list(map(self._crop, self.paths(index), contents))))
        except OSError as error:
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

    def _crop(self, path: Path, content: bytes) -> Tensor:
        try:
            return self.preprocessing.crop(decode(content))
        except (OSError, SyntaxError, ValueError, EOFError, Image.DecompressionBombError) as error:
            cause = "not a known image format" if isinstance(error, UnidentifiedImageError) else error
            raise OSError(f"{path} cannot be decoded ({cause}); replace or remove it, and run again.") from error
