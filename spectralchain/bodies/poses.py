"""Fitting the domains to the maps of their classes, and proposing poses for the next classification."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import torch

from spectralchain.bodies.docking import Body, Target, dock_anywhere, dock_nearby
from spectralchain.bodies.mixture import Domain, Mixture
from spectralchain.bodies.outline import ClassMap, outlined
from spectralchain.bodies.rigid import HOME, along_hinge, are_twins, separations
from spectralchain.chain.superposition import posed
from spectralchain.imaging.residual_maps import MapSums, add_into_maps

_MOST_CLASSES = 8  # of one domain: a full turn in steps of 45°, between which a hinge is followed closely
RAREST = 0.02  # the share of the particles that is worth a map
_MOST_POSES = 40
# As shares of the resolution. Poses within a class show in one map, the steps of a path are hard to tell apart, and
# a rival lies beyond the reach of docking nearby.
_CLASS_RADIUS, _STEP, _RIVAL = 0.4, 0.15, 0.6
_ON_TRIAL = 0.1  # the share that a rival is given, so that what sets it apart is among the volumes
_RIVALS = 2  # poses from each search
# Of its own gain. A carried domain gains more, as the larger one tells its pose, less what that pose is off out there.
_CARRIED, _CARRIED_IMAGES = 0.7, 1500
_REACH = np.linspace(-1, 2, 49)  # along a hinge from one class at 0 to the next at 1


@dataclass(frozen=True)
class _Classes:
    """Groups of a domain's poses, each of which gets a map."""

    leaders: np.ndarray  # (k,) the likeliest pose of each, by descending share; the absence may be one
    of_pose: np.ndarray  # (c + 1,) from 0, or -1 for a pose that is in none


def _classes(domain: Domain, body: Body, resolution: float) -> _Classes:
    distance = separations(domain.poses, domain.poses, body.points)
    radius = _CLASS_RADIUS * resolution
    while True:
        leaders: list[int] = []
        left = domain.shares[:-1].copy()
        while (near := (distance < radius) @ left).max() > RAREST:
            leaders.append(int(np.argmax(left * (distance[near.argmax()] < radius))))
            left[distance[leaders[-1]] < radius] = 0
        if len(leaders) <= _MOST_CLASSES:
            break
        radius *= 1.2
    of_pose = np.full(len(domain.shares), -1)
    if leaders:
        of_pose[:-1] = np.where(distance[:, leaders].min(1) < radius, distance[:, leaders].argmin(1), -1)
    # A rare jump is at first strewn over many rough poses. Together they still show where the domain goes.
    if len(leaders) == 1 and (strewn := domain.shares[:-1] * (of_pose[:-1] < 0)).sum() > RAREST:
        of_pose[:-1][strewn > 0] = len(leaders)
        leaders.append(int(np.argmax(strewn)))
    if domain.shares[-1] > RAREST:
        of_pose[-1] = len(leaders)
        leaders.append(domain.absent)
    return _Classes(np.array(leaders, int), of_pose)


def _proposals(body: Body, known: np.ndarray, taken: int, step: float) -> np.ndarray:
    """(c, 3, 4): the known poses, and steps along the hinges that lead to them from the first `taken`, and beyond."""
    distance = separations(known, known, body.points)
    order = np.argsort(distance[0], kind="stable")
    paths = [known]
    for rank, number in enumerate(order[1:], 1):
        parents = [each for each in order[:rank] if each < taken]
        parent = parents[int(np.argmin(distance[number, parents]))]
        if distance[number, parent] > step:
            paths.append(along_hinge(known[parent], known[number], _REACH))
    poses = np.concatenate(paths)
    poses = poses[body.is_attached(poses) | (np.arange(len(poses)) < len(known))]
    distance = separations(poses, poses, body.points)
    chosen = list(range(len(known)))
    # The steps grow with the distance from what is known, where the poses have to be shared out.
    widening = 1 + distance[chosen].min(0) / (8 * step)
    widening += np.linspace(0, 0.01, len(poses))  # even steps would leave ties to rounding
    while len(chosen) < _MOST_POSES and (gaps := distance[chosen].min(0) / widening).max() > step / np.sqrt(2):
        chosen.append(int(np.argmax(gaps)))
    return poses[chosen]


def _target(maps: MapSums, number: int, body: Body, poses: np.ndarray, shares: np.ndarray) -> Target:
    """A class's map with the domain's own density left in, which its shapes had at these poses.

    That is put in as if all views were equally common. An overlap leaves out a body's product with itself, which is
    then the same in every pose. Otherwise each round would turn the body further into the commonest line of sight.
    """
    spectrum, grid = maps.pull(number), maps.grid
    if len(poses):
        weights = np.outer(shares / shares.sum(), body.weights).ravel()
        own = grid.of_beads(posed(poses, body.points).reshape(-1, 3), weights)
        spectrum += grid.shell_means(maps.curvature(number)) * own
    return Target(grid.fine_density(spectrum), grid.spacing / 2)


def _yields_to(domain: Domain, other: Domain) -> bool:
    """Whether a domain may turn out to be just a part of the other."""
    return domain.likelihoods is None and 2 * domain.members.sum() < other.members.sum()


def _members(
    mixture: Mixture, domain: Domain, classes: _Classes, maps: MapSums, first: int, is_last: bool = False
) -> np.ndarray:
    grid, travel = maps.grid, np.append(mixture.travel(domain), 0)
    away = np.flatnonzero(travel[classes.leaders] > _CLASS_RADIUS * grid.length / grid.shells)
    # Until most of the domain is found, the hole that it leaves says more.
    if domain.shares[np.isin(classes.of_pose, away)].sum() < domain.shares[-1]:
        away = np.flatnonzero(classes.leaders == domain.absent)
    if not len(away):
        return domain.members
    shown = [
        ClassMap(
            None if classes.leaders[number] == domain.absent else domain.poses[classes.leaders[number]],
            float(domain.shares[classes.of_pose == number].sum()),
            grid.fine_density(maps.pull(first + number)),
            maps.curvature(first + number),
        )
        for number in away
    ]
    carried = mixture.residue >= 0
    weights = np.bincount(mixture.residue[carried], mixture.task.scene.bead_weights.numpy()[carried])
    held = [each.members for each in mixture.domains if not _yields_to(each, domain)]
    free = domain.members | ~np.any(held, 0)
    # One class is a fault of the model, which all the images show. No particle can be in the wrong one.
    is_sure = is_last or (len(classes.leaders) == 1 and shown[0].pose is not None)
    return outlined(mixture.contacts, weights, domain.members, free, grid, shown, is_sure)


def _refitted(
    mixture: Mixture, domain: Domain, classes: _Classes, maps: MapSums, first: int, rows: np.ndarray, seed: list[int]
) -> Domain:
    """Its maps start at number `first`."""
    rng, resolution = np.random.default_rng(seed), maps.grid.length / maps.grid.shells
    body, radius = mixture.body_of(domain.members), _CLASS_RADIUS * resolution
    counts = np.bincount(domain.drawn[rows], minlength=len(domain.shares))
    fitted, away = [], []
    for number, leader in enumerate(classes.leaders):
        own = np.flatnonzero((classes.of_pose[:-1] == number) & (counts[:-1] > 0))
        target = _target(maps, first + number, body, domain.poses[own], counts[own])
        if leader != domain.absent:
            fitted.append(dock_nearby(target, body, domain.poses[[leader]])[0])
        if leader == domain.absent or separations(fitted[-1][None], HOME[None], body.points)[0, 0] > radius:
            away.append(target)
    # A domain that has jumped first arrives as a blob, and may lie any way round. Each class flatters its own pose,
    # so all that are away are searched together, and then the first and the last, which is the absent if there is one.
    searched = (
        [Target(np.sum([each.volume for each in away], 0), away[0].spacing), away[0], away[-1]]
        if len(away) > 1
        else away
    )
    known = np.array([HOME, *fitted])
    for target in searched:
        known = np.concatenate([known, dock_anywhere(target, body, known, _RIVAL * resolution, _RIVALS, rng)])
    is_own = ~are_twins(body.points, known, _RIVAL * resolution)
    known, taken = known[is_own], int(is_own[: 1 + len(fitted)].sum())
    poses = _proposals(body, known, taken, _STEP * resolution)
    nearest = np.append(separations(domain.poses, poses, body.points).argmin(1), len(poses))
    shares = np.bincount(nearest, domain.shares, len(poses) + 1).astype(float)
    shares[taken : len(known)] += _ON_TRIAL
    members = _members(mixture, domain, classes, maps, first)
    return replace(domain, members=members, poses=poses, shares=shares / shares.sum(), drawn=nearest[domain.drawn])


def _apart(domains: list[Domain]) -> tuple[Domain, ...]:
    """With each residue in the largest domain that claims it. One that loses most of its own is left with none."""
    taken = np.zeros_like(domains[0].members)
    for number in np.argsort([-each.members.sum() for each in domains], kind="stable"):
        claimed = domains[number].members
        own = claimed & ~taken
        domains[number] = replace(domains[number], members=own & (2 * own.sum() > claimed.sum()))
        taken |= domains[number].members
    return tuple(domains)


def _joined(mixture: Mixture, number: int, other: int) -> Mixture:
    """With one domain given to another, and left with no residues."""
    domains, members = list(mixture.domains), mixture.domains[number].members
    domains[other] = replace(domains[other], members=domains[other].members | members)
    domains[number] = replace(domains[number], members=np.zeros_like(members))
    return replace(mixture, domains=tuple(domains))


def _is_carried(mixture: Mixture, number: int, other: int, rows: np.ndarray) -> bool:
    """Whether a domain gains nearly as much by going with a larger one that it touches as by poses of its own."""
    domain, larger = mixture.domains[number], mixture.domains[other]
    is_lost = larger.shares[-1] > larger.shares[1:-1].sum()
    if is_lost or not mixture.contacts.matrix[domain.members][:, larger.members].nnz:
        return False
    at_home = list(mixture.domains)
    at_home[number] = replace(domain, members=np.zeros_like(domain.members))
    rivals = [replace(mixture, domains=tuple(at_home)), _joined(mixture, number, other)]
    likelihoods = [replace(mixture.likelihood, scene=each.scene) for each in rivals]

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        owners = mixture.scene.images.owners(batch)
        alone, together = (each.losses(own.shapes(owners), batch) for each, own in zip(likelihoods, rivals))
        return [alone - together]

    some = rows[:: -(-len(rows) // _CARRIED_IMAGES)]
    (gains,) = mixture.scene.images.for_each(work, some, mixture.likelihood.floats_each)
    return bool(gains.mean() * len(rows) > _CARRIED * (domain.gain + domain.hole))


def merged(mixture: Mixture, numbers: list[int], rows: np.ndarray) -> Mixture:
    """With each of these domains that is just a part of any other given to that, and left with no residues."""
    for number, other in product(numbers, range(len(mixture.domains))):
        sizes = [mixture.domains[each].members.sum() for each in (number, other)]
        if number != other and 0 < sizes[0] <= sizes[1] and _is_carried(mixture, number, other, rows):
            mixture = _joined(mixture, number, other)
    return mixture


def _class_maps(mixture: Mixture, numbers: list[int], rows: np.ndarray) -> tuple[MapSums, list[tuple[_Classes, int]]]:
    """The maps of some domains' classes in the rows, and each domain's classes with the number of its first map."""
    likelihood, domains = mixture.likelihood, [mixture.domains[number] for number in numbers]
    classes = [_classes(each, mixture.body_of(each.members), likelihood.band.resolution) for each in domains]
    firsts = np.cumsum([0, *(len(each.leaders) for each in classes)]).tolist()
    columns = [
        np.where(own.of_pose < 0, -1, first + own.of_pose)[domain.drawn]
        for domain, own, first in zip(domains, classes, firsts)
    ]
    maps = add_into_maps(likelihood, mixture.shapes, rows, np.column_stack(columns), firsts[-1])
    return maps, list(zip(classes, firsts))


def _with_changed(mixture: Mixture, jobs: dict[int, Callable[[], Domain]]) -> Mixture:
    team, changed = mixture.task.team, list(mixture.domains)
    for number, domain in zip(jobs, team.by_leader(lambda: team.together(*jobs.values()))):
        changed[number] = domain
    return replace(mixture, domains=_apart(changed))


def refitted(mixture: Mixture, numbers: list[int], rows: np.ndarray, seed: int) -> Mixture:
    """With these domains fitted to the maps of their classes in the rows, and given new poses to choose from."""
    maps, own = _class_maps(mixture, numbers, rows)
    jobs: dict[int, Callable[[], Domain]] = {
        number: partial(_refitted, mixture, mixture.domains[number], classes, maps, first, rows, [seed, number])
        for number, (classes, first) in zip(numbers, own)
    }
    return _with_changed(mixture, jobs)


def finally_outlined(mixture: Mixture, numbers: list[int], rows: np.ndarray) -> Mixture:
    """With these domains' outlines drawn once more, now that their poses and the rows' classes are final."""
    maps, own = _class_maps(mixture, numbers, rows)

    def work(domain: Domain, classes: _Classes, first: int) -> Domain:
        return replace(domain, members=_members(mixture, domain, classes, maps, first, is_last=True))

    jobs: dict[int, Callable[[], Domain]] = {
        number: partial(work, mixture.domains[number], *each) for number, each in zip(numbers, own)
    }
    return _with_changed(mixture, jobs)
