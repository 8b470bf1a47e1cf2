"""Files that appear whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MOST_LINKS = 40


@contextmanager
def atomic_path(target: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces `target` only if the block succeeds. An error names `target`."""
    final = destination(target)
    # The suffix stays last because NumPy and Matplotlib choose the format by it.
    draft = final.with_name(f".{final.stem}.{secrets.token_hex(4)}{final.suffix}")
    final.parent.mkdir(parents=True, exist_ok=True)
    try:
        with naming_errors(draft, target):
            draft.touch(0o600 if final.exists() else 0o666)  # the file that it replaces may be private
            yield draft
            put_in_place(draft, final)
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def destination(target: str | os.PathLike[str]) -> Path:
    """The file that a write to `target` replaces, once every link and every `..` has been followed."""
    path = Path(target)
    for _ in range(_MOST_LINKS):
        path = Path(os.path.normpath(path.parent.resolve() / path.name))
        # /dev/stdout leads to whatever the shell opened, which may be a log that it appends to.
        is_open_stream = path.parent.name == "fd" and path.parts[1] in ("dev", "proc")
        if path.is_dir():
            raise IsADirectoryError(f"{target} is a folder; give the name of a file to write.")
        if is_open_stream or (path.exists() and not path.is_file()):
            raise OSError(f"{target} is a device or a pipe; give the name of an ordinary file to write.")
        if file := next(filter(Path.is_file, path.parents), None):
            raise NotADirectoryError(f"{file} is a file, so it cannot hold {path.name}; give another folder.")
        if any(map(Path.is_symlink, path.parents)):  # only a loop is left of them
            break
        if not path.is_symlink():
            return path
        path = path.parent / path.readlink()
    raise OSError(f"{target} leads into a loop of links; remove them, or give another name.")


def put_in_place(draft: Path, final: Path) -> None:
    """Move a finished file over another, whose permissions it takes."""
    with draft.open("rb+") as written:
        os.fsync(written.fileno())
    if final.exists():
        shutil.copymode(final, draft)
    draft.replace(final)


@contextmanager
def naming_errors(draft: Path, target: str | os.PathLike[str]) -> Iterator[None]:
    """A failed write names no file, or else the draft, which the user has never heard of."""
    try:
        yield
    except OSError as error:
        if error.errno is None or str(error.filename or draft) != str(draft):
            raise
        raise write_error(error, target) from None


def write_error(error: OSError, target: str | os.PathLike[str]) -> OSError:
    """The same error, of the same class, with the file that the user knows and a remedy."""
    remedy = "free some space, or write elsewhere" if error.errno in NO_ROOM else "write elsewhere"
    return OSError(error.errno, f"{error.strerror} ({remedy})", os.fspath(target))
