"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(target: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces `target` only if the block succeeds."""
    final = Path(target).resolve()
    if final.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give the name of a file to write.")
    if final.exists() and not final.is_file():
        raise OSError(f"{target} is a device or a pipe; give the name of an ordinary file to write.")
    final.parent.mkdir(parents=True, exist_ok=True)
    # The suffix stays last because NumPy and Matplotlib choose the format by it.
    draft = final.with_name(f".{final.stem}.{secrets.token_hex(4)}{final.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(final)
    finally:
        draft.unlink(missing_ok=True)
