"""The terms of RELION's optics groups that go beyond the CTF: beam tilt, Zernike coefficients and the MTF."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.limits import LARGEST_NUMBER
from spectralchain.readers.star import Table, read_star
from spectralchain.records import OpticsGroup

TILT = ("rlnBeamTiltX", "rlnBeamTiltY")
_PIXEL, _NAME, _MTF = "rlnMicrographOriginalPixelSize", "rlnOpticsGroupName", "rlnMtfFileName"
_ODD, _EVEN = "rlnOddZernike", "rlnEvenZernike"
_MOST_COEFFICIENTS = 100  # the 18th order, where RELION's default is the 4th


def _coefficients(table: Table, row: int, column: str, text: str) -> tuple[float, ...]:
    try:
        values = tuple(float(word) for word in text.strip("[]").split(",") if text.strip("[]"))
    except ValueError:
        values = (np.nan,)
    if len(values) > _MOST_COEFFICIENTS or not np.all(np.abs(values) < LARGEST_NUMBER):
        raise InputError(
            f"{table.path}, line {table.lines[row]}: {column} is {text[:40]!r}. "
            "Write a list of numbers without blanks, such as [0,1.5,0]."
        )
    return values


def groups_in(table: Table) -> tuple[OpticsGroup, ...]:
    """One for each row of an optics table."""
    columns, groups = table.read(("rlnOpticsGroup", *TILT, _PIXEL), (_NAME, _MTF, _ODD, _EVEN)), []
    for row, number in enumerate(columns["rlnOpticsGroup"]):
        own = {name: column[row] for name, column in columns.items()}
        odd, even = (_coefficients(table, row, name, own.get(name, "")) for name in (_ODD, _EVEN))
        tilt, name = tuple(float(own.get(name, 0)) for name in TILT), own.get(_NAME, f"opticsGroup{number:g}")
        groups.append(OpticsGroup(name, tilt, odd, even, float(own.get(_PIXEL, 0)), own.get(_MTF, "")))
    return tuple(groups)


def group_columns(groups: Sequence[OpticsGroup]) -> dict[str, np.ndarray]:
    """The columns of an optics table for the terms that any of the groups has."""
    names = [each.name for each in groups]
    if len(set(names)) < len(names):
        names = [f"{name}_{number}" for number, name in enumerate(names, 1)]
    columns = {"rlnOpticsGroup": np.arange(1, len(groups) + 1), _NAME: np.array(names)}
    if any(any(each.beam_tilt) for each in groups):
        columns.update(zip(TILT, np.array([each.beam_tilt for each in groups]).T))
    for name, lists in ((_ODD, [each.odd_zernike for each in groups]), (_EVEN, [each.even_zernike for each in groups])):
        if any(map(any, lists)):
            size = max(map(len, lists))
            words = (",".join(f"{value:.9g}" for value in (*each, *[0] * (size - len(each)))) for each in lists)
            columns[name] = np.array([f"[{each}]" for each in words])
    if all(each.micrograph_pixel for each in groups):
        columns[_PIXEL] = np.array([each.micrograph_pixel for each in groups])
    if all(each.mtf_file for each in groups):
        columns[_MTF] = np.array([each.mtf_file for each in groups])
    return columns


def read_mtf(path: Path, micrograph_pixel: float) -> tuple[tuple[float, ...], ...]:
    """Frequencies in 1/Å, and the values there."""
    names = ("rlnResolutionInversePixel", "rlnMtfValue")
    tables = [each.read(names) for each in read_star(path) if each.rows and all(name in each for name in names)]
    if not tables or np.any(np.diff(tables[0][names[0]]) <= 0) or tables[0][names[1]].min() <= 0:
        raise InputError(
            f"{path}: is not an MTF curve, with a rising {names[0]} and a positive {names[1]}. "
            f"Give RELION's file, or remove the column {_MTF}."
        )
    return tuple((tables[0][names[0]] / micrograph_pixel).tolist()), tuple(tables[0][names[1]].tolist())
