"""Whether a model is symmetric about the map's centre."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from spectralchain.records import Reference
from spectralchain.symmetry import groups_up_to, operators_of

# Three quarters of the residues must land this near (Å) to a like one. By chance a quarter would, in a model of ALA.
_NEAR, _SHARE = 2.0, 0.75
_SAMPLE, _SHORTEST_COPY = 500, 20  # residues
_LEAST_TURN = np.radians(5)  # a copy that is only shifted gives about none, which would keep any model


def _test_of(reference: Reference) -> Callable[[np.ndarray], bool]:
    """Whether a rotation (3, 3) takes the model onto itself. Residues are alike if they and the next are."""
    names = np.char.add(reference.residue_name, np.roll(reference.residue_name, -1))
    kind = 10 * _NEAR * np.unique(names, return_inverse=True)[1]
    tree, some = cKDTree(np.column_stack([reference.trace, kind])), slice(None, None, len(kind) // _SAMPLE + 1)

    def keeps(rotation: np.ndarray) -> bool:
        turned = np.column_stack([reference.trace[some] @ rotation.T, kind[some]])
        return bool(np.isfinite(tree.query(turned, distance_upper_bound=_NEAR)[0]).mean() >= _SHARE)

    return keeps


def _chain_rotations(reference: Reference) -> list[np.ndarray]:
    """The rotations about the centre that best take the longest chain to each other one of its sequence."""
    chains = [np.flatnonzero(reference.chain_name == name) for name in np.unique(reference.chain_name)]
    first, *others = sorted(chains, key=len, reverse=True)
    twins = [chain for chain in others if np.array_equal(reference.residue_name[chain], reference.residue_name[first])]
    turns = [Rotation.align_vectors(reference.trace[each], reference.trace[first])[0] for each in twins]
    return [turn.as_matrix() for turn in turns if turn.magnitude() > _LEAST_TURN]


def symmetry_warning(reference: Reference, stated: str, is_expanded: bool) -> str:
    """What the user should know, if anything. The reference lies about the map's centre."""
    keeps = _test_of(reference)
    if len(operators_of(stated)) > 1:
        if all(map(keeps, operators_of(stated))):
            return ""
        return (
            f"The model does not have {stated} symmetry on RELION's axes. That is fine for a part of a symmetric "
            "complex. Otherwise check --symmetry, as most of the expanded poses are then wrong."
        )
    if is_expanded:
        return ""
    most = min(int(reference.segment[-1]) + 1, len(reference.trace) // _SHORTEST_COPY)
    group = next((name for name in groups_up_to(most) if all(map(keeps, operators_of(name)))), None)
    if group:
        found, remedy = f"has {group} symmetry about the map's centre", f"Give --symmetry {group} to pool them."
    elif any(map(keeps, _chain_rotations(reference))):
        found = "is symmetric about the map's centre, though not on RELION's axes"
        remedy = "To pool them, refine on those axes and give --symmetry."
    else:
        return ""
    return (
        f"The model {found}, but the particles are not expanded. Which subunit is which in a particle may then be "
        f"chance, and each subunit's motion is learnt apart, from a share of the evidence. {remedy}"
    )
