"""Specimens with the troubles of real ones, built for `simulate` from copies of one molecule."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count, product

import gemmi
import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

_CONTACT = 3.5  # Å between the nearest atoms of two copies
_SWING, _CONE = 25.0, 35.0  # degrees, as the arms of an antibody go
_JUMP, _JUMPED = 60.0, (3, 10)  # degrees, and the particles that have, out of all: a spike's receptor-binding domain
_HOLDING = 3, 5  # particles with the second copy, out of all


@dataclass(frozen=True)
class Scenario:
    """f equally likely frames of c copies of a molecule of a atoms."""

    frames: np.ndarray  # (f, c, a, 3)
    present: np.ndarray  # (f, c) bool
    modelled: int  # the first so many copies are in the reference, which is frame 0


def _attached(body: np.ndarray, turn: list[float], side: int) -> tuple[np.ndarray, np.ndarray]:
    """A turned copy (a, 3) that touches the body from one side along x, and the atom of it that does."""
    tree, copy = cKDTree(body), Rotation.from_rotvec(turn).apply(body - body.mean(0)) + body.mean(0)
    tries = (copy + [side * step, 0, 0] for step in count(0, 0.5))
    copy = next(each for each in tries if tree.query(each, distance_upper_bound=_CONTACT)[0].min() > _CONTACT)
    return copy, copy[np.argmin(tree.query(copy)[0])]


def _turned(arm: tuple[np.ndarray, np.ndarray], axis: np.ndarray, degrees: np.ndarray) -> list[np.ndarray]:
    (points, pivot), axis = arm, axis / np.linalg.norm(axis)
    return [Rotation.from_rotvec(np.radians(each) * axis).apply(points - pivot) + pivot for each in degrees]


def scenario_of(name: str, models: np.ndarray) -> Scenario:
    """For a choice of `--scenario`, and a file's models (f, a, 3). All but "models" use only the first of those."""
    if name == "models":
        return Scenario(models[:, None], np.ones((len(models), 1), bool), 1)
    body, (_, y, z) = models[0], np.eye(3)
    right, left = _attached(body, [0.9, 1.7, 0.4], 1), _attached(body, [2.1, -0.6, 1.1], -1)
    swings = _SWING * np.array([0, -4, -3, -2, -1, 1, 2, 3, 4]) / 4
    if name == "occupancy":
        present = np.column_stack([np.ones(_HOLDING[1], bool), np.arange(_HOLDING[1]) < _HOLDING[0]])
        return Scenario(np.array([[body, right[0]]] * len(present)), present, 2)
    if name == "circle":
        axis = Rotation.from_euler("z", _CONE, degrees=True).apply(right[0].mean(0) - right[1])
        frames = [[body, each, left[0]] for each in _turned(right, axis, np.arange(0, 360, 3.6))]
    elif name == "jump":
        degrees = _JUMP * (np.arange(_JUMPED[1]) >= _JUMPED[1] - _JUMPED[0])
        frames = [[body, each, left[0]] for each in _turned(right, z, degrees)]
    elif name == "arms":
        frames = [[body, *both] for both in product(_turned(right, z, swings), _turned(left, y, swings))]
    else:
        frames = [[body, each, left[0]] for each in _turned(right, z, swings / 2)]
    return Scenario(np.array(frames), np.ones((len(frames), 3), bool), 2 if name == "incomplete" else 3)


def with_copies(structure: gemmi.Structure, copies: int) -> gemmi.Structure:
    """Its first model, with so many copies of all its chains under names of their own."""
    names = (
        name for name in (*"ABCDEFGHIJKLMNOPQRSTUVWXYZ", *map(str, range(10_000))) if not structure[0].find_chain(name)
    )
    whole = structure.clone()
    del whole[1:]
    for _ in range(1, copies):
        renamed = {name: next(names) for name in dict.fromkeys(chain.name for chain in structure[0])}
        for chain in structure[0]:
            copy = chain.clone()
            copy.name = renamed[chain.name]
            for residue in copy:
                residue.subchain, residue.segment = "", ""
            whole[0].add_chain(copy)
    return whole
