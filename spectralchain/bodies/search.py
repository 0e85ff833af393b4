"""The search for domains that jump or swing: rounds of classifying the particles, making maps and docking in them.

It goes in waves, since a large motion hides the others until it has been taken out.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from spectralchain.bodies.classification import classified, coupled, thinned
from spectralchain.bodies.domains import LOOP_STEP, SMALLEST_DOMAIN, Contacts
from spectralchain.bodies.leads import Pieces, Variation, pieces_of, variation_of
from spectralchain.bodies.mixture import FEW, Domain, Mixture
from spectralchain.bodies.poses import RAREST, finally_outlined, merged, refitted
from spectralchain.bodies.rigid import HOME, along_hinge, separations
from spectralchain.bodies.shapes import Bodies, bodies_of
from spectralchain.chain.superposition import core_pose
from spectralchain.fit.fields import mean_stretch, zero_fields
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.probe import within_tables
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.scores import weigh_images
from spectralchain.particles.refinement import refine_views, unrefined
from spectralchain.runtime.progress import progress

log = logging.getLogger(__name__)
_GLANCE = 200  # images, which tell how bright they are
_FEWEST_IMAGES, MOST_IMAGES = 1500, 24_000  # the fewest fill a map's frequencies, and the most take 300 MB
_LEAD = 8.0  # standard errors: twice what chance reaches, as a fainter piece has too little outline to be docked
_LOOP_LEAD = 2 * _LEAD  # a loop has no outline, so only the images tell its poses apart, and fainter ones miscount them
_WANTED = 25.0  # standard errors by which a lead should show in the images that dock it
_LEAST_SIZE = 0.6  # Å: a piece that varies by less is within the reach of the elastic fit
_ECHO = 0.25  # of the clearest signal: a piece that overlaps a moving one in projection seems to vary by less
# Of the signal of a piece: a larger one that adds a quarter of still residues has less. Half of this will do for one
# that the contacts plainly show as the domain.
_AS_CLEAR = 0.8
_SHARED = 0.2  # of its residues, that a piece may have in common with others
_FAINT = 0.25  # of its density, that a domain must lack on average to be sought elsewhere; looser folds lack less
_FIRST_STEPS = np.array([-6, -3, 3, 6])  # Å along the motion that a lead shows
_MOST_KNOWN = 4  # poses to start from, as many as those steps
_MOST_LEADS, _MOST_WAVES = 12, 4  # which bound the maps' memory and the time; a run that reaches them says so
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 8  # the first finds the place and the second the orientation; a full turn takes five
_AMPLE_GAIN = 4000.0  # nats: a gain is then known to 2%, and its change from round to round far better
_FOR_RARE_POSES = 6000  # images: with fewer, a small domain that a twentieth of them turn may be docked upside down
_SETTLED = 0.025  # of what a domain gains, that a round adds
_CHANCE_GAIN, _SIGNIFICANT = 30.0, 4.0  # nats that the best of some thousand poses gains in noise; standard errors
_ARRIVED = 0.6  # of the gain from its hole: a domain shows as clearly where it arrives, and stray density does not
# Å, root mean square. The elastic fit follows a domain that stays within this, and finds its outline far better.
_NEAR = 3.0
_NEAR_FILLERS = 5.0  # the same while there are fillers, whose rough first weights pull a small domain nearly so far
# An elastic fit hides a domain that has gone by spreading its beads. One that follows a motion swells no fold by 0.05.
_SPREAD = 0.1
_AT_HAND = 1.0  # Å: a domain that a round takes no further will go nowhere in the next


def _needed(found: Variation, fewest: int) -> int:
    """How many images show the least variation that matters in a typical piece."""
    images = (_LEAD / (_LEAST_SIZE**2 * np.median(found.information))) ** 2
    return int(np.clip(images, fewest, MOST_IMAGES))


def _whole_of(number: int, found: Variation, pieces: np.ndarray, taken: np.ndarray, contacts: Contacts) -> int:
    """The domain that a piece is part of. The signal of a wide motion levels off, so a tip may seem the clearest.

    So may a ragged piece, by chance, where one that is much the same and far more loosely attached is as clear.
    """
    own = pieces[number]
    shared = pieces[:, own].mean(1)
    is_free = pieces[:, taken].sum(1) < _SHARED * pieces.sum(1)
    is_as_large = pieces.sum(1) > (1 - _SHARED) * own.sum()
    wholes = np.flatnonzero((shared > 1 / 2) & is_as_large & is_free & (found.significance > _LEAD))
    touching = (own @ contacts.matrix) * ~own
    hangs_on_it = (shared[wholes] > 1 - _SHARED) & (pieces[wholes] @ touching > touching.sum() / 2)
    is_looser = ((pieces[wholes] @ contacts.matrix) * ~pieces[wholes]).sum(1) < touching.sum() / 2
    clarity = found.signal[wholes] / (_AS_CLEAR * found.signal[number] + 1e-30)
    is_better = (hangs_on_it & (clarity >= np.where(is_looser, 1 / 2, 1))) | (is_looser & (clarity >= 1))
    return int(min([number, *wholes[is_better]]))  # the first is the most loosely attached


def _without_split(members: np.ndarray, vanishing: np.ndarray) -> np.ndarray:
    """A large piece (m,), less the small `vanishing` ones (d, m) that its edge runs through.

    What stayed outside would lead on its own, and be docked into the ripples around the hole that the rest leaves.
    """
    sizes = vanishing.sum(1)
    is_split = (sizes < _SHARED * members.sum()) & (vanishing[:, ~members].sum(1) > _SHARED * sizes)
    return members & ~vanishing[is_split].any(0)


def _leads(found: Variation, pieces: np.ndarray, taken: np.ndarray, mixture: Mixture) -> list[tuple[int, np.ndarray]]:
    """The pieces (d, m) that vary or are faint, the clearest first, with their residues that are not `taken`."""
    is_loop = pieces.sum(1) < SMALLEST_DOMAIN
    is_known = found.is_of_parts(pieces, mixture.in_parts)
    varies = (found.significance > np.where(is_loop, _LOOP_LEAD, _LEAD)) & (found.size > _LEAST_SIZE) & ~is_known
    varies &= pieces @ taken.astype(int) < _SHARED * pieces.sum(1)
    varies &= found.signal > _ECHO * found.signal[varies].max(initial=0)
    # A loop beside a domain that moves is likely to be a part of it.
    varies &= ~is_loop | (found.signal > found.signal[varies & ~is_loop].max(initial=0))
    varies &= ~is_loop | ~pieces[:, ndimage.binary_dilation(taken, iterations=LOOP_STEP)].any(1)
    is_faint = (found.lack > _FAINT) & (found.lack_significance > _LEAD) & ~is_loop & ~is_known
    clarity = np.where(varies, found.signal, -1 / found.lack_significance.clip(1))
    vanishing, leads = pieces[varies & is_faint & found.is_in_amount], []
    for number in np.argsort(-clarity, kind="stable"):
        if not (varies | is_faint)[number] or np.mean(taken[pieces[number]]) >= _SHARED:
            continue
        whole = number if is_loop[number] else _whole_of(number, found, pieces, taken, mixture.contacts)
        claimed = _without_split(pieces[whole], vanishing)
        own = claimed & ~taken
        # One that is mostly a part decides on that part's absence, which must not take other residues with it.
        leads.append((int(whole), own & mixture.in_parts if mixture.is_mostly_a_part(own) else own))
        taken = taken | claimed
    return leads


def _known_poses(contacts: Contacts, members: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(c, 3, 4) the most different of the poses far from home that known moves (k, v, 3) give a domain (m,)."""
    points = contacts.points[members]
    poses = [HOME, *(core_pose(points, points + each[: len(members)][members]) for each in known)]
    apart, chosen = separations(np.array(poses), np.array(poses), points), [0]
    while len(chosen) <= _MOST_KNOWN and apart[chosen].min(0).max() > _NEAR:
        chosen.append(int(apart[chosen].min(0).argmax()))
    return np.array(poses)[chosen[1:]]


def _travel(mixture: Mixture, domain: Domain) -> float:
    """Å from the reference, root mean square over the residues and the particles."""
    return float(np.sqrt(np.average(mixture.travel(domain) ** 2, weights=domain.shares[:-1] + 1e-12)))


def _moves(mixture: Mixture, domain: Domain) -> bool:
    is_clear = domain.gain - _CHANCE_GAIN > _SIGNIFICANT * domain.gain_error
    near = _NEAR_FILLERS if mixture.task.network.has_fillers else _NEAR
    jumps = domain.shares[:-1] @ mixture.is_far(domain) > FEW
    return (jumps or _travel(mixture, domain) > near) and is_clear and domain.arrival > _ARRIVED * domain.hole


def _moving(mixture: Mixture) -> list[int]:
    return [number for number, each in enumerate(mixture.domains) if _moves(mixture, each)]


def _at_home_or_absent(domain: Domain) -> Domain:
    shares = np.array([1 - domain.shares[-1], domain.shares[-1]])
    return Domain(domain.members, HOME[None], shares, (domain.drawn == domain.absent).astype(int))


def _with_residues(mixture: Mixture, numbers: list[int]) -> list[int]:
    return [number for number in numbers if mixture.domains[number].members.any()]


def _ample(mixture: Mixture, active: list[int], rows: np.ndarray) -> np.ndarray:
    """The first of the rows that these domains were classified in, as far as the faintest of them needs."""
    gain = min(mixture.domains[number].gain for number in active)
    return rows[: max(mixture.scene.images.few(_FOR_RARE_POSES), int(len(rows) * _AMPLE_GAIN / max(gain, 1)))]


def _followed(mixture: Mixture, new: list[Domain], rows: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Rounds on shuffled rows, until no new domain gains any more. One that goes nowhere stays if it goes missing."""
    old = mixture.domains
    domains = [*old, *new]
    active = list(range(len(old), len(domains)))
    gains: list[list[float]] = []
    with progress("Docking domains", None, "round") as bar:
        while active and len(gains) <= _MOST_ROUNDS:
            mixture = replace(mixture, domains=tuple(domains))
            if gains:
                mixture = merged(mixture, active, np.sort(rows)) if len(gains) > 1 else mixture
                if active := _with_residues(mixture, active):
                    rows = _ample(mixture, active, rows)
                    mixture = refitted(mixture, active, np.sort(rows), int(rng.integers(2**31)))
                active = _with_residues(mixture, active)
            mixture = classified(mixture, active, np.sort(rows), rng) if active else mixture
            domains = list(mixture.domains)
            # The gain and the hole trade nats from round to round, and their sum is steady.
            gains.append([(each.gain + each.hole) / len(rows) for each in domains])
            is_searched = len(gains) > _FEWEST_ROUNDS
            # One that has gone anywhere gets a further search, which may still turn it over.
            before = gains[-2 if len(gains) > _FEWEST_ROUNDS + 1 else 0]
            for number in list(active):
                domain = domains[number]
                is_at_hand = _travel(mixture, domain) < _AT_HAND and domain.shares[-1] < RAREST
                if is_at_hand or (is_searched and not _moves(mixture, domain)):
                    domains[number] = _at_home_or_absent(domain)
                    active.remove(number)
                elif is_searched and gains[-1][number] < (1 + _SETTLED) * before[number]:
                    active.remove(number)
            bar.update()
    left = [each for each in domains[len(old) :] if each.members.any()]
    kept = [each for each in left if _moves(mixture, each) or each.shares[-1] > _FAINT / 2]
    return replace(mixture, domains=(*domains[: len(old)], *kept))


def _strays(mixture: Mixture) -> list[int]:
    return [number for number, each in enumerate(mixture.domains) if each.stray > _SIGNIFICANT]


def _without_strays(mixture: Mixture, rows: np.ndarray, rng: np.random.Generator) -> Mixture:
    """A domain that has only found stray density goes back to being at home or absent."""
    if not (strays := _strays(mixture)):
        return mixture
    domains = [_at_home_or_absent(each) if number in strays else each for number, each in enumerate(mixture.domains)]
    return classified(replace(mixture, domains=tuple(domains)), strays, rows, rng, is_last=True)


def _for_all(mixture: Mixture, rows: np.ndarray, seen: int, rng: np.random.Generator) -> Mixture:
    """With every row's classes drawn, where the first `seen` have been already."""
    if seen < len(rows):
        rest = rows[min(seen, len(rows) - _FEWEST_IMAGES) :]
        for block in np.array_split(rest, -(-len(rest) // MOST_IMAGES)):
            mixture = classified(mixture, range(len(mixture.domains)), np.sort(block), rng)
    return coupled(mixture, rows, rng) if len(mixture.domains) > 1 else mixture


def _lacks_several(mixture: Mixture) -> bool:
    return sum(each.shares[-1] > _FAINT / 2 and not _moves(mixture, each) for each in mixture.domains) > 1


def _is_followed(
    mixture: Mixture, pieces: Pieces, fit: tuple[Task, np.ndarray], rows: np.ndarray, image_ids: np.ndarray
) -> bool:
    """Whether no piece is a lead any more, if the particles have the shapes of a task and its moves (K, p, 3)."""
    task, moves = fit
    stretch = mean_stretch(task, replace(zero_fields(task), moves=moves))
    if task.team.agree(np.abs(task.network.local_swelling(stretch) - 1).max() > _SPREAD):
        return False
    shapes = shapes_of(task, moves)
    likelihood = within_tables(Likelihood(task.scene, calibrated(task, shapes)))
    refinement = refine_views(weigh_images(likelihood, shapes, rows, []), rows, unrefined(len(task.values)), task.team)
    views = task.team.agree(refinement).applied_to(task.scene.views)
    likelihood = replace(likelihood, scene=replace(task.scene, views=views))
    found = variation_of(likelihood, shapes, replace(pieces, points=pieces.points + moves[0]), rows, image_ids)
    return mixture.task.team.agree(not _leads(found, pieces.members, np.zeros_like(mixture.in_parts), mixture))


def find_bodies(
    task: Task,
    residue: np.ndarray,
    cuts: np.ndarray,
    image_ids: np.ndarray,
    known: np.ndarray,
    with_parts: Callable[[], Task] | None,
    by_latents: Callable[[], tuple[Task, np.ndarray]] | None = None,
) -> Bodies:
    """For a task whose one eigenvector is the constant. `residue` is that of the model's beads, as for its `cuts`.

    A domain is also tried where the `known` moves (k, v, 3) of those beads put it.

    Where several domains go missing, a piece that straddles two would seem to move, and one that goes missing may
    be docked into density that the model lacks. The search then starts again on the task `with_parts`, which has both.

    If there are leads, but a fit `by_latents` leaves none, its shapes are returned and nothing is docked.
    """
    rng, team, fewest = np.random.default_rng(task.seed), task.team, task.scene.images.few(_FEWEST_IMAGES)
    contacts = Contacts.of(task.network, residue)
    pieces = pieces_of(task, cuts, residue)
    if not len(pieces.members):
        return Bodies.none(task, len(contacts.points))
    mixture = Mixture(task, contacts, pieces.residue, unrefined(len(task.values)))

    def variation(rows: np.ndarray) -> Variation:
        return team.agree(variation_of(mixture.likelihood, mixture.shapes, pieces, rows, image_ids))

    rows = rng.permutation(task.placed)
    sample = np.sort(rows[: _needed(variation(rows[:_GLANCE]), fewest)])
    mixture = classified(mixture, [], sample, rng)
    tried, is_cut_short = np.zeros(len(contacts.points), bool), True
    found = variation(sample)
    if by_latents and _leads(found, pieces.members, tried, mixture):
        fitted, moves = by_latents()
        if _is_followed(mixture, pieces, (fitted, moves), sample, image_ids):
            return replace(bodies_of(mixture, [], len(sample), False), values=fitted.values, moves=moves)
    for wave in range(_MOST_WAVES):
        taken = np.any([tried, *(each.members for each in mixture.domains)], 0)
        leads = _leads(found, pieces.members, taken, mixture)
        if not leads:
            is_cut_short = False
            break
        earlier, new, clarity = len(mixture.domains), [], np.inf
        for number, members in leads[:_MOST_LEADS]:
            starts = [along_hinge(HOME, found.hinge[number], _FIRST_STEPS), _known_poses(contacts, members, known)]
            new.append(Domain.at_home(members, np.concatenate(starts), len(task.values)))
            clarity = min(clarity, max(found.significance[number], found.lack_significance[number] / 2))
            tried |= members
        count = min(len(sample), MOST_IMAGES // 2, max(fewest, int(len(sample) * (_WANTED / clarity) ** 2)))
        mixture = _followed(mixture, new, rows[:count], rng)
        if len(mixture.domains) > earlier and not (with_parts and _lacks_several(mixture)):
            mixture = thinned(mixture, len(sample), rng)
            mixture = classified(mixture, range(earlier, len(mixture.domains)), sample, rng, is_last=True)
        if with_parts and (_lacks_several(mixture) or _strays(mixture)):
            return find_bodies(with_parts(), residue, cuts, image_ids, known, None)
        if len(mixture.domains) > earlier:
            mixture = _without_strays(mixture, sample, rng)
            found = variation(sample) if wave + 1 < _MOST_WAVES else found
            tried[:] = False  # what failed beside a larger motion may succeed without it
    if _moving(mixture):
        mixture = _for_all(mixture, rows, len(sample), rng)
    if numbers := _moving(mixture):
        mixture = finally_outlined(mixture, numbers, np.sort(rows[: MOST_IMAGES // 2]))
    moving = [mixture.domains[number] for number in _with_residues(mixture, numbers)]
    for each in moving:
        sizes = each.members.sum(), _travel(mixture, each), np.count_nonzero(each.shares[:-1])
        log.info("A domain of %d residues lies %.1f Å from the model's, in %d poses.", *sizes)
    return team.agree(bodies_of(mixture, moving, len(sample), is_cut_short))
