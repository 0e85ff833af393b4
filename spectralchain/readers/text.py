"""Opening files, and decoding text however it was saved."""

from __future__ import annotations

import codecs
import gzip
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.limits import MOST_PARTICLES, require_memory, too_many_rows

_LARGEST = 16e9  # bytes: 800 for each of the most particles
_OTHER_LINES = 100_000  # for headers and optics groups
_COPIES = 5  # of a text, while it is decoded and cut into lines
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """A stream of the file's bytes, unpacked if it is gzipped."""
    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as stream:
            yield stream
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is truncated or corrupt ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from error


def _size_of(path: Path, most_lines: float, past_limit: InputError | None) -> int:
    """In bytes, once unpacked. It streams, so a file of any size is refused in seconds."""
    size = lines = 0
    with _opened(path) as stream:
        if not is_gzipped(path) and path.stat().st_size <= most_lines:
            return path.stat().st_size
        while size < _LARGEST and (block := stream.read(2**24)):
            size, lines = size + len(block), lines + int(np.count_nonzero(np.frombuffer(block, np.uint8) == 10))
            if past_limit and lines > most_lines:
                raise past_limit
            if lines < size / 1e4:  # no limit on the lines will be reached, so only memory can end it
                require_memory(path, size)
    if size >= _LARGEST:
        raise InputError(f"{path}: holds over {_LARGEST / 1e9:.0f} GB, which is the limit. Give a smaller file.")
    return size


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of them, unpacked if it is gzipped."""
    if count < 0:
        require_memory(path, 2 * _size_of(path, math.inf, None))
    with _opened(path) as stream:
        data = stream.read(count)
    if not data:
        raise InputError(f"{path}: the file is empty. Copy or export it again.")
    return data


def decode(data: bytes, errors: str = "strict") -> str:
    """Text with Unix line ends. Bytes of an unmarked code page are kept as they are, as file names need."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "")
    head = data[:400]
    if not encoding and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors) if encoding else data.decode("utf-8", "surrogateescape")
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\u2212", "-")):
        text = text.replace(odd, plain)
    return text.rstrip("\x1a")


def read_text(path: Path, most_lines: int = MOST_PARTICLES + _OTHER_LINES, past_limit: InputError | None = None) -> str:
    """By default, a file that has a line for each particle."""
    binary = InputError(f"{path}: holds binary data where text was expected. Check that it is the right file.")
    if "\0" in decode(read_bytes(path, 4096), "replace"):
        raise binary
    size = _size_of(path, most_lines, past_limit or too_many_rows(path, f"over {MOST_PARTICLES:,}"))
    require_memory(path, _COPIES * size)
    try:
        text = decode(read_bytes(path, size + 1))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is truncated or not text ({error.reason}). Save it again as UTF-8.") from error
    if "\0" in text:
        raise binary
    return text
