"""How much input can be taken. Each limit is checked from a header or while streaming, before memory is asked for."""

from __future__ import annotations

from pathlib import Path

from spectralchain.errors import InputError
from spectralchain.records import Particles
from spectralchain.runtime.machine import free_gigabytes

FEWEST_PARTICLES, MOST_PARTICLES, LARGEST_BOX = 50, 20_000_000, 4096
MOST_RESIDUES, MOST_ATOMS = 100_000, 5_000_000  # the atoms allow for hydrogens and some water
LARGEST_NUMBER = 1e15  # its square still fits single precision
MOST_DIMENSIONS = 65_536


def fewest_for(particles: Particles) -> int:
    """A particle of a tilt series shows many views, but each half-set must still have one to hold out in ten."""
    return 20 if particles.tilts else FEWEST_PARTICLES


def require_memory(path: Path, size: float) -> None:
    """Refuse a file whose reading takes more than the free memory. `size` is in bytes."""
    if size > 1e8 and size / 1e9 > (free := free_gigabytes()):
        raise InputError(
            f"{path}: it takes {size / 1e9:.1f} GB of memory or more, and the limit on this machine is "
            f"{free:.1f} GB. Check that it is the right file. Give a smaller one, or use a larger machine."
        )


def too_many_rows(path: Path, rows: str) -> InputError:
    return InputError(f"{path}: has {rows} rows, and the limit is 20 million particles. Give a subset of them.")


def too_many_columns(path: Path, columns: int) -> InputError:
    return InputError(
        f"{path}: has {columns:,} columns, and the limit is {MOST_DIMENSIONS:,}. "
        "Give one row for each particle, reduced by PCA if need be."
    )


def too_large_a_model(path: Path) -> InputError:
    return InputError(
        f"{path}: is past the limit of {MOST_RESIDUES:,} residues or {MOST_ATOMS:,} atoms. "
        "Give one conformation, without solvent, or a part of the complex."
    )
