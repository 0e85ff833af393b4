"""On which axes a model and the images have a symmetry, if they have it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from spectralchain.imaging.reconstruction import Cube, reconstruct
from spectralchain.imaging.scene import Scene
from spectralchain.records import Reference
from spectralchain.symmetry import generators_of, groups_up_to

# Three quarters of the residues must land this near (Å) to a like one. By chance a quarter would, in a model of ALA.
_NEAR, _SHARE = 2.0, 0.75
_SAMPLE, _SHORTEST_COPY = 500, 20  # residues
_LEAST_TURN = np.radians(5)  # a copy that is only shifted gives about none, which would keep any model
_SAME_ANGLE = np.radians(3)
_RESOLUTION, _MOST_SHELLS = 9.0, 20  # Å
# Of the half-sets' agreement, what must be left when one is turned: midway between a true group, which keeps all, and a
# wrong one, which keeps about a fifth by the outline alone.
_KEPT, _SIGNIFICANT = 0.6, 4.0
_BETTER = 0.05  # of that agreement, for other axes to replace RELION's


def _test_of(reference: Reference) -> Callable[[np.ndarray], bool]:
    """Whether a rotation (3, 3) takes the model onto itself. Residues are alike if they and the next are."""
    names = np.char.add(reference.residue_name, np.roll(reference.residue_name, -1))
    kind = 10 * _NEAR * np.unique(names, return_inverse=True)[1]
    tree, some = cKDTree(np.column_stack([reference.trace, kind])), slice(None, None, len(kind) // _SAMPLE + 1)

    def keeps(rotation: np.ndarray) -> bool:
        turned = np.column_stack([reference.trace[some] @ rotation.T, kind[some]])
        return bool(np.isfinite(tree.query(turned, distance_upper_bound=_NEAR)[0]).mean() >= _SHARE)

    return keeps


def _chain_turns(reference: Reference) -> np.ndarray:
    """(t, 3) rotation vectors that best take the longest chain to each other one that has most of its residues."""
    chains = [np.flatnonzero(reference.chain_name == name) for name in np.unique(reference.chain_name)]
    (first, *others), turns = sorted(chains, key=len, reverse=True), []
    labels = np.char.add(reference.residue_name, reference.number.astype(str))
    for chain in others:
        _, own, like = np.intersect1d(labels[first], labels[chain], return_indices=True)
        if np.array_equal(reference.residue_name[chain], reference.residue_name[first]):
            own = like = np.arange(len(chain))
        if len(own) > max(_SHARE * len(first), 2):
            ends = (reference.trace[each] - reference.trace[each].mean(0) for each in (chain[like], first[own]))
            turns.append(Rotation.align_vectors(*ends)[0].as_rotvec())
    return np.array([turn for turn in turns if np.linalg.norm(turn) > _LEAST_TURN]).reshape(-1, 3)


def _frames(name: str, turns: np.ndarray) -> Iterator[np.ndarray]:
    """Rotations (3, 3) from RELION's axes to those that a group may lie on: its own, other programs', the chains'."""
    yield np.eye(3)
    if name.strip().upper()[0] in "DI":
        yield Rotation.from_euler("z", 90, degrees=True).as_matrix()  # cryoSPARC's odd Dn, and the other kind of I
    wanted = Rotation.from_matrix(generators_of(name)[:2]).as_rotvec()
    sizes, turns = np.linalg.norm(wanted, axis=1), np.vstack([turns, -turns])
    options = [turns[np.abs(np.linalg.norm(turns, axis=1) - size) < _SAME_ANGLE] / size for size in sizes]
    axes = wanted / sizes[:, None]
    for main in options[0][:2]:
        if len(axes) == 1:
            normal = np.linalg.svd([main, axes[0]])[2][-1]  # to both, so that the turn is the shortest
            yield Rotation.align_vectors([main, normal], [axes[0], normal])[0].as_matrix()
            continue
        misfit = np.abs(np.arccos((options[1] @ main).clip(-1, 1)) - np.arccos(axes[0] @ axes[1]))
        for second in options[1][misfit < _SAME_ANGLE][:1]:
            yield Rotation.align_vectors([main, second], axes)[0].as_matrix()


@dataclass(frozen=True)
class Axes:
    frame: np.ndarray  # (3, 3): an operator of RELION's becomes frame @ operator @ frame.T
    note: str
    fault: str  # why the images do not have the symmetry, or empty


def axes_of(scene: Scene, reference: Reference, name: str, rows: np.ndarray, half: np.ndarray) -> Axes:
    """The model proposes axes, and the images judge: one half-set, turned, must still agree with the other.

    `rows` has no two copies of an image.
    """
    band = scene.images.band
    cube = Cube(band.length, int(np.clip(band.length / _RESOLUTION, 3, min(band.shells, _MOST_SHELLS))))

    def correlation(turn: np.ndarray) -> np.ndarray:
        rotations = scene.views.rotations.copy()
        rotations[rows[half[rows] == 1]] @= turn
        turned = replace(scene.views, rotations=rotations)
        return cube.correlation(*reconstruct(scene.images, turned, rows, half, cube)[1])

    plain = correlation(np.eye(3))
    weights = plain.clip(0) ** 2 * np.arange(1, cube.shells + 1)
    weights /= weights @ plain + 1e-30
    error = np.sqrt(weights**2 @ (4 / np.bincount(cube.shell.ravel())[1:]))  # of a difference; half the voxels are free
    frames, kept = list(_frames(name, _chain_turns(reference))), []
    for frame in frames:
        kept.append(min(weights @ correlation(frame @ each @ frame.T) for each in generators_of(name)))
        if scene.images.team.agree(bool(kept[-1] > 1 - _BETTER)):
            break
    best = scene.images.team.agree(int(np.argmax(kept)) if max(kept) > kept[0] + max(_BETTER, error) else 0)
    fault = (
        f"The images do not have {name} symmetry, on RELION's axes or the model's: a half-set that is turned by it "
        f"keeps {max(kept[best], 0):.0%} of its agreement with the other. Give the right --symmetry, or none."
    )
    note = f"The axes of {name} are not RELION's. Those of the model and the images are used." * bool(best)
    return Axes(
        frames[best], note, fault * scene.images.team.agree(bool(kept[best] < min(_KEPT, 1 - _SIGNIFICANT * error)))
    )


def unused_symmetry(reference: Reference) -> str:
    """A warning for particles that are not expanded, if the model is symmetric about the map's centre."""
    keeps, turns = _test_of(reference), _chain_turns(reference)
    for name in groups_up_to(min(int(reference.segment[-1]) + 1, len(reference.trace) // _SHORTEST_COPY)):
        if any(all(map(keeps, frame @ generators_of(name) @ frame.T)) for frame in _frames(name, turns)):
            return (
                f"The model has {name} symmetry about the map's centre, but the particles are not expanded. Which "
                "subunit is which in a particle may then be chance, and each subunit's motion is learnt apart, from a "
                f"share of the evidence. Give --symmetry {name} to pool them."
            )
    return ""
