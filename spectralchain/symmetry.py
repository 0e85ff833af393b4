"""Point groups on RELION's axes, and the expansion of particles by one."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from spectralchain.errors import InputError
from spectralchain.records import Particles

_HIGHEST_ORDER = 100
_GOLDEN = (1 + 5**0.5) / 2
_X, _Z = (1, 0, 0), (0, 0, 1)
# Two rotations, each an order and an axis, that generate the group. RELION's I is its I2.
_POLYHEDRAL = {
    "I": ((2, _Z), (5, (1, 0, _GOLDEN))),
    "I1": ((2, _X), (5, (_GOLDEN, 0, -1))),
    "I3": ((2, (-1, 0, _GOLDEN)), (5, _Z)),
    "I4": ((2, (1, 0, _GOLDEN)), (5, (2, 0, 1))),
    "O": ((3, (1, 1, 1)), (4, _Z)),
    "T": ((3, _Z), (2, (0, 2**0.5, 1))),
}


def _generators(name: str) -> Any:
    plain = name.strip().upper().replace("I2", "I") or "C1"
    if plain in ("I", "I3", "I4", "I1"):  # these two lie in one plane, and need a third
        third = {"I": (0, 1, _GOLDEN**2), "I1": (_GOLDEN**2, 1, 0)}.get(plain)
        return (*_POLYHEDRAL[plain], (3, third) if third else (2, (0, 1, 0)))
    if plain in _POLYHEDRAL:
        return _POLYHEDRAL[plain]
    match = re.fullmatch(r"([CD])([1-9]\d*)", plain)
    if match is None or int(match[2]) > _HIGHEST_ORDER:
        raise InputError(
            f"The symmetry (--symmetry) is {name!r}. Use RELION's name of a point group: "
            f"C1 to C{_HIGHEST_ORDER}, D1 to D{_HIGHEST_ORDER}, T, O, I, or I1 to I4."
        )
    return [(int(match[2]), _Z), *([(2, _X)] if match[1] == "D" else [])]


def generators_of(name: str) -> np.ndarray:
    """(1 to 3, 3, 3) rotations whose products are the whole group."""
    turns = [2 * np.pi / order * np.array(axis) / np.linalg.norm(axis) for order, axis in _generators(name)]
    return Rotation.from_rotvec(turns).as_matrix()


def operators_of(name: str) -> np.ndarray:
    """(g, 3, 3) rotations, the identity first. An empty name is C1."""
    steps, group = generators_of(name), [np.eye(3)]
    for known in group:  # which grows meanwhile
        for step in steps:
            if np.abs(np.array(group) - known @ step).max((1, 2)).min() > 1e-6:
                group.append(known @ step)
    return np.array(group)


def groups_up_to(order: int) -> list[str]:
    """The names of the groups with 2 to `order` operators, the largest first."""
    sizes = {name: {"I": 60, "O": 24, "T": 12}[name[0]] for name in _POLYHEDRAL}
    sizes.update({f"D{fold}": 2 * fold for fold in range(2, _HIGHEST_ORDER + 1)})
    sizes.update({f"C{fold}": fold for fold in range(2, _HIGHEST_ORDER + 1)})
    return sorted((name for name in sizes if sizes[name] <= order), key=lambda name: -sizes[name])


def expanded(particles: Particles, name: str) -> Particles:
    """Each row once for each operator, in a run: row r of the file becomes rows g·r to g·r + g - 1."""
    operators = operators_of(name)
    if len(operators) == 1:
        return particles
    if particles.image_ids().max() + 1 < len(particles):
        raise InputError(
            f"{particles.path}: some images have several rows already, as after an expansion. Leave --symmetry out."
        )

    return replace(
        particles.take(np.arange(len(particles)).repeat(len(operators))),
        rotations=(particles.rotations[:, None] @ operators).reshape(-1, 3, 3),
        copies=len(operators),
        notes=[*particles.notes, f"Each of the {len(particles):,} images has {len(operators)} rows, for {name}."],
    )


def on_axes(rotations: np.ndarray, name: str, frame: np.ndarray) -> np.ndarray:
    """The rotations (n, 3, 3) of expanded particles, for axes that a frame (3, 3) has turned from RELION's."""
    operators = frame @ operators_of(name) @ frame.T
    return (rotations[:: len(operators), None] @ operators).reshape(-1, 3, 3)


def unexpanded(particles: Particles) -> Particles:
    return replace(particles.take(np.arange(0, len(particles), particles.copies)), copies=1)
