"""NumPy files, pickles and PyTorch files, loaded without running anything that they contain."""

from __future__ import annotations

import codecs
import io
import math
import pickle
import zipfile
import zlib
from collections import OrderedDict
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.limits import (
    MOST_DIMENSIONS,
    MOST_PARTICLES,
    require_memory,
    too_many_columns,
    too_many_rows,
)
from spectralchain.readers.text import read_bytes

_BROKEN = (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, SyntaxError, TokenError, NotImplementedError)
_LONGEST_HEADER = 2**22  # bytes; each class of a cryoSPARC job adds a thousand
_STORAGES = {
    "Double": "f8",
    "Float": "f4",
    "Half": "f2",
    "Long": "i8",
    "Int": "i4",
    "Short": "i2",
    "Byte": "u1",
    "Bool": "?",
}
_TORCH_MAGIC = 0x1950A86A20F9469CFC6C  # the first pickle of a file that torch.save wrote before version 1.6


def _unreadable(path: Path, error: object) -> InputError:
    return InputError(
        f"{path}: is truncated, corrupt or not a plain NumPy file ({error}). Copy it again, or save plain numbers."
    )


def _read_array(path: Path, stream: IO[bytes], size: int, is_table: bool) -> np.ndarray:
    """From a stream of `size` bytes. A table has a row for each particle."""
    formats: Any = np.lib.format
    read_header = (
        formats.read_array_header_1_0 if formats.read_magic(stream) == (1, 0) else formats.read_array_header_2_0
    )
    shape, _, kind = read_header(stream, max_header_size=_LONGEST_HEADER)
    if math.prod(shape) * kind.itemsize > size and not kind.hasobject:
        raise _unreadable(path, f"it is too short for {' x '.join(map(str, shape))} values")
    if is_table and shape and shape[0] > MOST_PARTICLES:
        raise too_many_rows(path, f"{shape[0]:,}")
    if is_table and math.prod(shape[1:]) > MOST_DIMENSIONS:
        raise too_many_columns(path, math.prod(shape[1:]))
    require_memory(path, 2 * size)
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False, max_header_size=_LONGEST_HEADER)


def load_npy(path: Path) -> np.ndarray:
    """A table with a row for each particle."""
    try:
        with path.open("rb") as stream:
            return _read_array(path, stream, path.stat().st_size, True)
    except _BROKEN as error:
        raise _unreadable(path, error) from error


def load_npz(path: Path, are_tables: bool = False) -> dict[str, np.ndarray]:
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
                with archive.open(member) as stream:
                    arrays[member.filename[:-4]] = _read_array(path, stream, member.file_size, are_tables)
    except _BROKEN as error:
        raise _unreadable(path, error) from error
    return arrays


class _ArrayUnpickler(pickle.Unpickler):
    """Admits only what an array is made of, under the module names of both NumPy 1 and NumPy 2."""

    def find_class(self, module: str, name: str) -> Any:
        sample = np.zeros(1)
        admitted = {
            ("numpy", "ndarray"): np.ndarray,
            ("numpy", "dtype"): np.dtype,
            ("numpy.core.multiarray", "_reconstruct"): sample.__reduce__()[0],
            ("numpy.core.multiarray", "scalar"): sample[0].__reduce__()[0],
            ("numpy.core.numeric", "_frombuffer"): sample.__reduce_ex__(5)[0],
            ("_codecs", "encode"): lambda text, _: codecs.encode(text, "latin1"),  # how protocol 2 writes bytes
        }
        try:
            return admitted[module.replace("numpy._core", "numpy.core"), name]
        except KeyError:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, and only arrays are admitted") from None


def _tensor(
    storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: object
) -> np.ndarray:
    # Unlike as_strided, this constructor checks that the view stays within the storage.
    size = storage.itemsize
    return np.ndarray(shape, storage.dtype, storage.data, offset * size, [stride * size for stride in strides])


class _TensorUnpickler(_ArrayUnpickler):
    """Also admits the tensors of an archive that torch.save wrote, which become arrays."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        super().__init__(io.BytesIO(archive.read(name)), encoding="latin1")
        self._archive, self._folder = archive, name[: -len(".pkl")]

    def find_class(self, module: str, name: str) -> Any:
        admitted = {
            ("torch._utils", "_rebuild_tensor_v2"): _tensor,
            ("torch._utils", "_rebuild_parameter"): lambda data, *_: data,
            ("collections", "OrderedDict"): OrderedDict,
            **{("torch", f"{kind}Storage"): f"<{code}" for kind, code in _STORAGES.items()},
        }
        return admitted.get((module, name)) or super().find_class(module, name)

    def persistent_load(self, identifier: Any) -> np.ndarray:
        return np.frombuffer(self._archive.read(f"{self._folder}/{identifier[2]}"), identifier[1])


def load_archive(path: Path) -> Any:
    """The tables of a .npz file, or what torch.save has put in one of its own."""
    try:
        with zipfile.ZipFile(path) as archive:
            name = next((name for name in archive.namelist() if name.endswith("/data.pkl")), None)
            if name is None:
                return load_npz(path, are_tables=True)
            require_memory(path, 2 * sum(member.file_size for member in archive.infolist()))
            try:
                content = _TensorUnpickler(archive, name).load()
                values = content.values() if isinstance(content, dict) else [content]
                if not any(isinstance(value, (np.ndarray, dict)) for value in values):
                    raise ValueError("it holds no tensor")
            except Exception as error:  # a damaged pickle can raise nearly anything
                raise InputError(
                    f"{path}: is a PyTorch file, but not one of plain tensors ({error}). Save the latents as .npy."
                ) from error
    except _BROKEN as error:
        raise _unreadable(path, error) from error
    return content


def load_pickle(path: Path) -> Any:
    """The first object in a pickle file. cryoDRGN appends log-variances as a second, which is not needed."""
    data = read_bytes(path)
    try:
        content = _ArrayUnpickler(io.BytesIO(data), encoding="latin1").load()
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise InputError(
            f"{path}: cannot be loaded as a pickle of arrays ({error}). Copy it again, or save the array as .npy."
        ) from error
    if isinstance(content, int) and content == _TORCH_MAGIC:
        raise InputError(f"{path}: is a PyTorch file in the layout from before version 1.6. Save the latents as .npy.")
    return content


def load_binary(path: Path) -> Any:
    """What a NumPy, PyTorch or pickle file holds, whatever its name. None for any other file."""
    head = read_bytes(path, 6)
    if head == b"\x93NUMPY":
        return load_npy(path)
    if head.startswith(b"PK\x03\x04"):
        return load_archive(path)
    return load_pickle(path) if head.startswith(b"\x80") or path.suffix.lower() in (".pkl", ".pickle") else None
