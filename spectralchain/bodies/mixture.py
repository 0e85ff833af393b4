"""A model whose domains each have a mixture of poses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from spectralchain.bodies.docking import Body
from spectralchain.bodies.domains import Contacts
from spectralchain.bodies.rigid import HOME, separations
from spectralchain.chain.superposition import posed
from spectralchain.fit.task import Task, calibrated
from spectralchain.imaging.probe import within_tables
from spectralchain.imaging.scene import Likelihood, Presence, Scene, Shapes
from spectralchain.particles.refinement import Refinement
from spectralchain.runtime.compiled import kernel

FEW = 0.05  # of the particles: junk and faults of the model find so many some pose, however far


@kernel
def _put(table: np.ndarray, poses: np.ndarray, places: np.ndarray, whole: np.ndarray) -> None:
    """whole[:, places] = table[poses], which takes NumPy longer than it takes to project them."""
    for row in range(len(poses)):
        own, target = table[poses[row]], whole[row]
        for place in range(len(places)):
            target[places[place]] = own[place]


@dataclass(frozen=True)
class Domain:
    """Residues that move as one, among c poses. The first is the reference's, and class c is the domain's absence."""

    members: np.ndarray  # (m,) bool
    poses: np.ndarray  # (c, 3, 4)
    shares: np.ndarray  # (c + 1,)
    drawn: np.ndarray  # (n,) each particle's class
    gain: float = 0.0  # nats over a domain that is only ever at home or absent
    gain_error: float = 0.0
    hole: float = 0.0  # nats that such a domain gains over one that is always at home
    arrival: float = 0.0  # the gain, without what the doubt among many poses costs
    variation: float = 0.0  # standard errors by which the images vary along its main motion
    stray: float = 0.0  # standard errors by which the images prefer other density, in all particles, to its far poses
    likelihoods: np.ndarray | None = None  # (n, c + 1), which are kept once its poses are final
    latest: tuple[np.ndarray, np.ndarray] | None = None  # until then, the latest round's rows and their logarithms

    @classmethod
    def at_home(cls, members: np.ndarray, others: np.ndarray, particles: int) -> Domain:
        """With some `others` (c - 1, 3, 4) to try."""
        poses = np.concatenate([HOME[None], others])
        return cls(members, poses, np.full(len(poses) + 1, 1 / (len(poses) + 1)), np.zeros(particles, int))

    @property
    def absent(self) -> int:
        return len(self.poses)

    @property
    def drawn_poses(self) -> np.ndarray:
        """(n,) where an absent domain counts as at its commonest pose."""
        return np.where(self.drawn == self.absent, np.argmax(self.shares[:-1]), self.drawn)


@dataclass(frozen=True)
class Mixture:
    """A model with some domains, which share no residue, and the views that suit it."""

    task: Task  # with the given views
    contacts: Contacts
    residue: np.ndarray  # (p,) the residue that carries each bead, or -1
    refinement: Refinement
    domains: tuple[Domain, ...] = ()

    def beads_in(self, members: np.ndarray) -> np.ndarray:
        """The indices of the beads that some residues (m,) carry."""
        return np.flatnonzero(members[self.residue] & (self.residue >= 0))

    def body_of(self, members: np.ndarray) -> Body:
        beads = self.beads_in(members)
        points, weights = self.task.network.positions[beads], self.task.scene.bead_weights.numpy()[beads]
        contacts = self.contacts
        return Body(
            points, weights, contacts.points[contacts.anchors(members)], contacts.points[contacts.stems(members)]
        )

    def travel(self, domain: Domain) -> np.ndarray:
        """(c,) Å, root mean square: how far each of a domain's poses is from home."""
        return separations(domain.poses, HOME[None], self.body_of(domain.members).points)[:, 0]

    def is_far(self, domain: Domain) -> np.ndarray:
        """(c,) bool: the poses beyond the resolution, to which no gradient would take the domain."""
        return self.travel(domain) > self.task.scene.images.band.resolution

    def is_mostly_a_part(self, members: np.ndarray) -> bool:
        return bool(2 * self.in_parts[members].sum() > members.sum())

    @cached_property
    def shapes(self) -> Shapes:
        scene, points = self.task.scene, self.task.network.positions
        if not self.domains:
            return scene.at_rest(points)
        beads = [self.beads_in(domain.members) for domain in self.domains]
        tables = [posed(domain.poses, points[own]).astype(np.float32) for domain, own in zip(self.domains, beads)]
        drawn = [domain.drawn_poses for domain in self.domains]
        places = [np.uint32(3 * own[:, None] + np.arange(3)).ravel() for own in beads]
        reference = np.float32(points)

        def shapes(rows: np.ndarray) -> torch.Tensor:
            whole = np.tile(reference, (len(rows), 1, 1))
            for own, table, poses in zip(places, tables, drawn):
                _put(table.reshape(len(table), len(own)), poses[rows], own, whole.reshape(len(rows), points.size))
            return scene.on_device(whole)

        return shapes

    @cached_property
    def in_parts(self) -> np.ndarray:
        """(m,) bool: the residues that are known to come and go."""
        return self.task.scene.shares[: len(self.contacts.points)] < 1

    @cached_property
    def scene(self) -> Scene:
        """With each particle's own view, and without the parts and the domains that it lacks."""
        scene = self.task.scene
        presence = scene.presence or Presence(np.zeros(len(self.residue), int), np.ones((len(self.task.values), 1)))
        part, held = presence.part.copy(), [presence.held]
        for domain in self.domains:
            beads = self.beads_in(domain.members)
            # A domain that is mostly a part decides on its own absence. A larger one just carries the part.
            is_part = self.is_mostly_a_part(domain.members)
            part[beads if is_part else beads[part[beads] == 0]] = sum(each.shape[1] for each in held)
            held.append((domain.drawn != domain.absent)[:, None])
        presence = Presence(part, np.hstack(held).astype(np.float32))
        return replace(scene, views=self.refinement.applied_to(scene.views), presence=presence if part.any() else None)

    @cached_property
    def likelihood(self) -> Likelihood:
        return within_tables(Likelihood(self.scene, calibrated(replace(self.task, scene=self.scene), self.shapes)))
