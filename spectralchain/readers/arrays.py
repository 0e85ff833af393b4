"""NumPy files and pickles, loaded without running anything that they contain."""

from __future__ import annotations

import codecs
import io
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.text import read_bytes

_BROKEN = (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, SyntaxError, MemoryError)


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path}: is truncated, corrupt or not a plain NumPy file ({error}). Copy it again, or save plain numbers."
    )


def load_npy(path: Path) -> np.ndarray:
    try:
        with path.open("rb") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
    except _BROKEN as error:
        raise _unreadable(path, error) from error


def load_npz(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            return dict(archive)
    except _BROKEN as error:
        raise _unreadable(path, error) from error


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


def load_pickle(path: Path) -> Any:
    """The first object in a pickle file. cryoDRGN appends log-variances as a second, which is not needed."""
    data = read_bytes(path)
    try:
        return _ArrayUnpickler(io.BytesIO(data), encoding="latin1").load()
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise InputError(
            f"{path}: cannot be loaded as a pickle of arrays ({error}). Copy it again, or save the array as .npy."
        ) from error
