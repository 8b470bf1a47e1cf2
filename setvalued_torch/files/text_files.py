"""Read a user's text file, however it is compressed and encoded: as lines, or as a JSON or Python value."""

import ast
import bz2
import codecs
import gzip
import io
import json
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple, cast

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.inputs import limits

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# Text that is not Windows-1252: it has a byte undefined there, or four non-ASCII bytes in a row, as Cyrillic does.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_CHUNK_BYTES = 2**20

_LITERAL = re.compile(r"""\s*(?:\w+\s*=\s*)?((?:[\[{]\s*[-"'\d\[{(\]}]|\(\s*["']).*)""", re.DOTALL)


class Line(NamedTuple):
    number: int
    text: str


def read_lines(path: Path) -> Generator[Line, None, None]:
    """Yield the lines that are not blank, without their endings, numbered from 1 as an editor does."""
    check_is_file(path)
    code_page = _CodePage(path)
    with _open_text(path) as file:
        for number, text in enumerate(iter(lambda: file.readline(limits.LINE_CHARACTERS + 1), ""), start=1):
            if len(text) > limits.LINE_CHARACTERS and not text.endswith("\n"):
                limit = f"{limits.LINE_CHARACTERS:,} characters"
                raise limits.LimitError.past(f"{path}, line {number}, is too long", limit, "give each row a line")
            if "\0" in text or "\ufffd" in text:
                raise _not_text(path, number)
            if not text.isascii():
                text = code_page.mended(text, number)
            # Files joined with `cat` have byte order marks in the middle, and DOS tools end a file with Ctrl-Z.
            text = text.rstrip("\n\x1a").lstrip("\ufeff")
            if text.strip():
                yield Line(number, text)


def check_is_file(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not path.is_file():  # A file is read more than once, first to tell its format, so a pipe will not do.
        raise ValueError(f"{path} is {'a folder' if path.is_dir() else 'a pipe or a device'}; give a file.")


def format_suffix(path: Path) -> str:
    """The suffix that tells the format, which is .csv for scores.csv.gz."""
    return (Path(path.stem) if path.suffix.lower() in _COMPRESSION_SUFFIXES else path).suffix.lower()


class _CodePage:
    """Reads the lines that are not UTF-8 as Windows-1252, which Excel writes in western Europe and America."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._is_used: bool | None = None

    def mended(self, text: str, number: int) -> str:
        escaped = _ESCAPED_BYTE.search(text)
        if self._is_used not in (None, bool(escaped)):
            raise ValueError(f"{self._path}, line {number}, is in another encoding than those above; save it as UTF-8.")
        is_first, self._is_used = self._is_used is None, bool(escaped)
        if not escaped:
            return text
        content = text.encode("utf-8", "surrogateescape")
        if _NOT_WESTERN.search(content):
            raise _not_text(self._path, number)
        text = content.decode("cp1252")
        if is_first:
            sample = text[max(0, escaped.start() - 12) : escaped.start() + 12].strip()
            warn(
                f"{self._path} is not UTF-8, so it was read as Windows-1252: line {number} has {sample!r}. "
                "If that is misspelt, save the file as UTF-8.",
                InputWarning,
            )
        return text


def _not_text(path: Path, number: int) -> ValueError:
    return ValueError(f"{path}, line {number}, is not UTF-8, UTF-16 or Windows-1252 text; save it as UTF-8.")


@contextmanager
def _open_text(path: Path) -> Iterator[IO[str]]:
    with path.open("rb") as packed, ExitStack() as stack:
        try:
            file = stack.enter_context(_unpacked(packed, path))
            unpacked = 0
            # Reading it through once is quick, and finds a bomb or a cut end before any row is held in memory.
            while file is not packed and (chunk := file.read(_CHUNK_BYTES)):
                unpacked += len(chunk)
                limits.check_expansion(unpacked, packed.tell(), path, limits.UNPACKED_TEXT_BYTES)
            file.seek(0)
        except (*_DAMAGE, UnicodeError) as error:
            raise ValueError(f"{path} is damaged or cut short ({error}); copy or compress it again.") from None
        encoding = _encoding(file.read(256))
        file.seek(0)
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        yield stack.enter_context(io.TextIOWrapper(file, encoding=encoding, errors=errors))


def _unpacked(file: IO[bytes], path: Path) -> IO[bytes]:
    start = file.read(10)
    file.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.GzipFile(fileobj=file))
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(file)
    if start.startswith(b"PK\x03\x04") and path.suffix.lower() == ".zip":
        archive = zipfile.ZipFile(file)
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        # zipfile unpacks the other methods without a bound on memory.
        if len(members) == 1 and archive.getinfo(members[0]).compress_type <= zipfile.ZIP_DEFLATED:
            return archive.open(members[0])
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text; save the table as CSV.")
    return file


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and not min(even, odd):
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"


def read_literal(lines: list[str], path: Path) -> object | None:
    """The value that the lines spell, or None if they are plain text."""
    text = "\n".join(lines)
    literal = _LITERAL.fullmatch(text)
    if format_suffix(path) == ".json" or (literal and (len(lines) == 1 or re.search("[\"']", literal[1]))):
        return parse_literal(literal[1] if literal else text, path)
    return None


def parse_literal(text: str, path: Path) -> object:
    try:
        return limits.parse_json(text, path)
    except json.JSONDecodeError as error:
        fault = f"{error.msg} on line {error.lineno}"
    except limits.LimitError:
        raise
    except ValueError:
        fault = "a number is too long"
    if len(text) > limits.LITERAL_CHARACTERS:
        limit = f"{limits.LITERAL_CHARACTERS:,} characters for a Python list or dict"
        raise limits.LimitError.past(f"{path} is not JSON ({fault}), and is long", limit, "save it as JSON")
    try:
        with warnings.catch_warnings(action="ignore"):
            value = ast.literal_eval(text)  # This takes constants only, and runs nothing.
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError, OverflowError) as error:
        if "too many nested" in str(error):
            raise limits.too_deep(path) from None
        raise ValueError(
            f"{path} is neither JSON ({fault}) nor a Python list or dict; mend it, or give each class a line."
        ) from None
    limits.check_nesting(value, path)
    return value
