"""Opening files, and decoding text however it was saved."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

from spectralchain.errors import InputError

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


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of them, unpacked if it is gzipped."""
    try:
        with path.open("rb") as stream:
            packed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            data = gzip.GzipFile(fileobj=stream).read(count) if packed else stream.read(count)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is truncated or corrupt ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from error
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


def read_text(path: Path) -> str:
    try:
        text = decode(read_bytes(path))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is truncated or not text ({error.reason}). Save it again as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path}: holds binary data where text was expected. Check that it is the right file.")
    return text
