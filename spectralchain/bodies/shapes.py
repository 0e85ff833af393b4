"""From the domains' drawn poses to the form that a fit takes: values of each particle times fields of the beads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spectralchain.bodies.mixture import Domain, Mixture
from spectralchain.bodies.rigid import coordinates_of
from spectralchain.chain.superposition import posed
from spectralchain.fit.task import Task

_VARIES = 4.0  # standard errors. A domain that the images do not show to vary keeps only its mean pose.
# A motion of a domain is left to the elastic fit if it is under so many Å, or this share of its largest.
_NEGLIGIBLE, _SLIGHT = 0.3, 0.05
_REFOLDED = 10  # residues over which a pull on the chain fades: a linker, or the helix that it leads into
_SLACK = 2.0  # Å that each residue of a linker takes up: about what it gains from coiled to straight


@dataclass(frozen=True)
class Bodies:
    """The shapes that n particles have if only rigid domains move. With no domain, they may be an elastic fit's."""

    values: np.ndarray  # (n, K) from each particle's posterior: a constant, and then each domain's coordinates
    moves: np.ndarray  # (K, p, 3) Å
    domain: np.ndarray  # (m,) from 1; 0 for residues that stay
    doubt: np.ndarray  # (m,) Å, root mean square, about how the chain gets from one domain to the next
    found: np.ndarray  # (m,) the share of the particles that show each residue, which is 1 in a domain that moves
    images: int  # how many it takes to see a small piece vary, or as many as there are or may be used
    is_cut_short: bool  # whether the search left leads untried

    @classmethod
    def none(cls, task: Task, residues: int) -> Bodies:
        moves = np.zeros((1, *task.network.positions.shape), np.float32)
        still = np.zeros(residues, int)
        return cls(task.values[:, :1], moves, still, np.zeros(residues), np.ones(residues), len(task.training), False)


def _following(mixture: Mixture, members: np.ndarray, taken: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(p,) how far each bead goes with a domain (m,) that would shift them by (c, p, 3).

    A linker shares out the way, up to the next residue that is `taken` (m,).
    """
    segment, share = mixture.contacts.segment, members.astype(float)
    for joint in mixture.contacts.joints(members):
        end, outwards = (joint, 1) if members[joint] else (joint + 1, -1)
        length = int(np.linalg.norm(shifts[:, end], axis=1).max() / _SLACK)
        for step in range(1, length + 1):
            residue = end + outwards * step
            if not 0 <= residue < len(share) or segment[residue] != segment[end] or taken[residue]:
                break
            share[residue] = max(share[residue], 1 - step / (length + 1))
    return np.where(mixture.residue >= 0, share[mixture.residue], 0)


def _doubt_at_joints(mixture: Mixture, moving: Sequence[Domain], number: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(m,) Å. Where domains (m,) pull the chain apart, it refolds in a way that rigid bodies only guess at."""
    segment, points = mixture.contacts.segment, mixture.contacts.points
    doubt = np.zeros(len(points))
    for joint in mixture.contacts.joints(number):
        sides = [moving[each - 1] if each else None for each in number[joint : joint + 2]]
        first, second = (
            posed(side.poses, points[[joint]])[side.drawn_poses[rows], 0] if side else points[joint] for side in sides
        )
        gap = np.sqrt(np.mean(np.sum((first - second) ** 2, 1)))
        fading = np.exp(-np.abs(np.arange(len(points)) - joint) / _REFOLDED) * (segment == segment[joint])
        doubt = np.maximum(doubt, gap / 2 * fading)  # either side may give way
    return doubt


def _principal(mixture: Mixture, domain: Domain, shares: np.ndarray) -> np.ndarray:
    """(c, k) the poses' coordinates along a domain's principal motions, of unit variance under the shares (c,)."""
    coordinates = coordinates_of(domain.poses, mixture.body_of(domain.members).points)
    coordinates -= shares @ coordinates
    _, sizes, axes = np.linalg.svd(coordinates * np.sqrt(shares)[:, None], full_matrices=False)
    kept = (sizes > max(_NEGLIGIBLE, _SLIGHT * sizes[0])) & (domain.variation > _VARIES)
    coordinates = coordinates @ axes[kept].T / sizes[kept]
    return coordinates * np.where(coordinates[0] > 0, -1, 1)  # away from the reference, and not left to rounding


def bodies_of(mixture: Mixture, moving: Sequence[Domain], images: int, is_cut_short: bool) -> Bodies:
    constant, points = mixture.task.values[:, :1], mixture.task.network.positions
    rows = np.flatnonzero(np.isfinite(constant))
    number = np.zeros(len(mixture.contacts.points), int)
    for index, domain in enumerate(moving, 1):
        number[domain.members] = index
    values, mean, fields = [constant], np.zeros((1, *points.shape)), []
    for domain in moving:
        shares = np.bincount(domain.drawn_poses[rows], minlength=len(domain.poses)) / len(rows)
        coordinates = _principal(mixture, domain, shares)
        shifts = posed(domain.poses, points) - points
        shifts *= _following(mixture, domain.members, number > 0, shifts)[:, None]
        mean += np.tensordot(shares, shifts, 1)
        fields.append(np.tensordot(coordinates.T * shares, shifts, 1))
        values.append(coordinates[domain.drawn_poses] * constant)
    moves = np.concatenate([mean, *fields]).astype(np.float32)
    doubt = _doubt_at_joints(mixture, moving, number, rows)
    found = np.ones(len(number))
    for domain in mixture.domains:
        found[domain.members & (number == 0)] = 1 - domain.shares[-1]
    return Bodies(np.hstack(values).astype(np.float32), moves, number, doubt, found, images, is_cut_short)
