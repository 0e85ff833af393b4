"""Tilt series with a row for each image, as Warp 1, M and cryoDRGN write them. A group's rows are one particle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spectralchain.readers.relion import particle_table
from spectralchain.readers.star import Table
from spectralchain.records import Located, Particles, Picks, Tilts

GROUP, _DOSE = "rlnGroupName", "rlnMicrographPreExposure"
_OFF_AXIS = 0.2  # radians, root mean square, by which tilts may leave one plane; poses of different particles have 0.5


def _groups(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The names (n,) as they first appear, and each row's (rows,)."""
    names, first, group = np.unique(table.read([], [GROUP])[GROUP].astype(str), True, True)
    return names[np.argsort(first)], np.argsort(np.argsort(first))[group]


def _varies(values: np.ndarray, group: np.ndarray) -> bool:
    return len(np.unique(np.column_stack([group, values]), axis=0)) >= 2 * (group.max() + 1)


def _are_tilted(rotations: np.ndarray, owner: np.ndarray) -> bool:
    """Whether the viewing axes of each particle's images (N, 3, 3) lie in one plane."""
    moments = np.zeros((owner.max() + 1, 3, 3))
    np.add.at(moments, owner, np.nan_to_num(rotations[:, 2, :, None] * rotations[:, 2, None]))
    return bool(
        np.linalg.eigvalsh(moments)[:, 0].sum() < _OFF_AXIS**2 * max(np.sum((np.bincount(owner) - 2).clip(0)), 1)
    )


def grouped(rows: Particles, tables: list[Table]) -> Particles:
    """The particles of a tilt series, or else the rows as they are.

    In a series the dose differs within a group. Warp and M write it as B-factors of the opposite sign to RELION's.
    """
    table = particle_table(tables)
    if GROUP not in table:
        return rows
    (names, group), bfactor = _groups(table), rows.optics.bfactor
    dose = table.read([_DOSE]).get(_DOSE, np.zeros(len(rows)))
    # M may refine a few of them to above zero.
    is_warp = bool(np.mean(bfactor <= 0) > 0.9) and _varies(bfactor, group)
    if not is_warp and not _varies(dose, group):
        return rows
    if not _are_tilted(rows.rotations, group):
        if bfactor.max() > 0 and not _varies(dose, group):
            return rows
        problem = (
            f"This seems to be a tilt series, as each {GROUP} has several doses, but a group's poses are not tilts "
            "about one axis. If these are single particles, remove that column."
        )
        return replace(rows, problems=[problem, *rows.problems])
    dose = dose if _varies(dose, group) else (-bfactor / 4).clip(0)
    order = np.lexsort((dose, group))
    images, owner = rows.take(order), group[order]
    lead = images.take(np.searchsorted(owner, np.arange(len(names))))
    nothing = np.full((len(names), 3), np.nan)
    located = Located(names, np.tile(np.eye(3), (len(names), 1, 1)), nothing, nothing)
    tilts = Tilts(
        source=rows.path, tomograms=None, located=located,
        owner=owner, row=order, turns=images.rotations @ lead.rotations[owner].swapaxes(1, 2), shifts=images.shifts,
        optics=replace(images.optics, bfactor=images.optics.bfactor * (-1 if is_warp else 1)), stack=images.stack,
        image=images.image, dose=dose[order], weighted_dose=dose[order] * (not is_warp),
    )  # fmt: skip
    # Each tilt is a micrograph of its own, and that of the first stands for the tomogram.
    picks = lead.picks and Picks(lead.picks.micrographs, lead.picks.micrograph, nothing[:, :2], np.full(len(names), -1))
    return replace(lead, shifts=np.zeros((len(names), 2)), picks=picks, tilts=tilts)
