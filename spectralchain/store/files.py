"""Writing files whole or not at all, and records as plain NumPy archives."""

from __future__ import annotations

import hashlib
import json
import os
import typing
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from enum import Enum
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.arrays import load_npz

Record = TypeVar("Record")


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{error.filename or path}: {error.strerror or error}. "
        "Free some space or choose a folder that you can write to, then give the same command again."
    )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to. It becomes `path` only if the block succeeds."""
    draft = path.with_name(f".{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise unwritable(path, OSError(error.errno, error.strerror or str(error))) from error
    finally:
        if draft.exists():
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="surrogateescape")


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: is missing or damaged ({error}). Restore it, or run again in a new folder."
        ) from error
    return content


def _flatten(record: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for item in fields(record):
        value = getattr(record, item.name)
        if is_dataclass(value):
            yield from _flatten(value, f"{prefix}{item.name}.")
        else:
            yield prefix + item.name, np.asarray(value.value if isinstance(value, Enum) else value, order="C")


def save_record(path: Path, record: Any) -> None:
    """Save a dataclass of arrays, numbers, strings, enums and further such dataclasses. Dots join nested names."""
    with replacing(path) as draft, draft.open("wb") as stream:
        np.savez(stream, **dict(_flatten(record, "")))
        stream.flush()
        os.fsync(stream.fileno())


def load_record(path: Path, kind: type[Record], lacking: Sequence[str] = ()) -> Record:
    """`lacking` names the fields that the file's format did not have yet. They get their defaults."""
    arrays = load_npz(path)

    def rebuild(kind: Any, prefix: str) -> Any:
        values = {}
        for name, hint in typing.get_type_hints(kind).items():
            if prefix + name in lacking:
                continue
            if is_dataclass(hint):
                values[name] = rebuild(hint, f"{prefix}{name}.")
            elif prefix + name not in arrays:
                raise InputError(f"{path}: lacks the array {prefix + name}. Restore it, or run again in a new folder.")
            else:
                values[name] = arrays[prefix + name] if hint is np.ndarray else hint(arrays[prefix + name].item())
        return kind(**values)

    return rebuild(kind, "")


def stream_rows(path: Path, name: str) -> Iterator[np.ndarray]:
    """One array of a record in blocks of rows, so that its size does not matter."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as stream:
            np.lib.format.read_magic(stream)
            shape, _, kind = np.lib.format.read_array_header_1_0(stream)
            while block := stream.read(256 * int(np.prod(shape[1:])) * kind.itemsize):
                yield np.frombuffer(block, kind).reshape(-1, *shape[1:])
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path}: is missing or damaged ({error}). Restore it, or run again in a new folder."
        ) from error


def digest_of(*parts: Any) -> str:
    """A fingerprint of files' contents, arrays, and anything that JSON can hold."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Path):
            with part.open("rb") as stream:
                while block := stream.read(2**20):
                    digest.update(block)
        elif isinstance(part, np.ndarray):
            digest.update(str(part.shape).encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(json.dumps(part, sort_keys=True).encode())
    return digest.hexdigest()[:20]
