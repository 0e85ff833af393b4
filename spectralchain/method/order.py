"""The order of a whole fit. The numbers are those of the steps in docs/method.md.

The images have been read and the model placed (steps 1 and 2). Steps 3 to 5 need no latents, and step 5 gives some.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from spectralchain.bodies.shapes import Bodies
from spectralchain.embedding.basis import Embedding
from spectralchain.fit.journal import Journal
from spectralchain.fit.sgd import fit_by_sgd
from spectralchain.fit.skeleton import Skeleton
from spectralchain.fit.task import Task
from spectralchain.method.alternation import Alternation
from spectralchain.method.half_sets import fitted_and_judged, has_motion, started
from spectralchain.method.makeup import Sample
from spectralchain.method.outcome import Outcome, angles_of, checked, focus_of, known_of, limits_of
from spectralchain.method.second_look import looked_again, weighed_again
from spectralchain.method.start import Start, docked_domains, made_up
from spectralchain.method.state import State
from spectralchain.method.warping import warped_if_better
from spectralchain.particles.own_latents import estimate_latents
from spectralchain.runtime.progress import announce
from spectralchain.settings import FitSettings
from spectralchain.sites.populations import populations_at_rest


def find_start(task: Task, sample: Sample, given: Embedding | None, journal: Journal) -> Start:
    """For a task of the model's beads alone, whose one eigenvector is the constant, and any `given` latents."""
    # 3. Domains that jump or swing, unless the latents lead an elastic fit as far
    announce("Searching for domains that move")
    docked = journal.once("bodies", Start, partial(docked_domains, task, sample, given, journal))
    # 4. What the particles are made of
    announce("Comparing the model with the density")
    return made_up(task, sample, docked, journal)


def own_latents(task: Task, sample: Sample, bodies: Bodies, route: str) -> np.ndarray:
    """(n, q), if none were given."""
    # 5. The domains' coordinates, and the covariance of what they leave
    announce("Estimating latents")
    task, known = replace(task, values=bodies.values), sample.known * (bodies.domain[sample.beads.residue, None] == 0)
    return estimate_latents(task, bodies.moves, sample.beads, route, bodies.images, known)


def fit_as_the_paper(start: State, skeleton: Skeleton, settings: FitSettings, journal: Journal) -> Outcome:
    """Plain SGD on the angles' coefficients, in place of all the steps that follow the embedding."""
    skeleton = replace(skeleton, allowed=skeleton.allowed[: len(start.kept)])
    coefficients = fit_by_sgd(start.task, skeleton, settings, journal).matrix
    populations = populations_at_rest(start.makeup.occupancy, start.task.scene.views.weight)
    return Outcome(start, skeleton, coefficients, np.full(start.sample.residues, np.nan), populations)


def fit(
    state: State,
    bodies: Bodies,
    skeleton: Skeleton,
    to_trace: sparse.csr_matrix,
    settings: FitSettings,
    journal: Journal,
    focused: np.ndarray | None = None,
) -> Outcome:
    """From a state with the latents' eigenvectors (step 6).

    `skeleton.allowed` has a row for each eigenvector that was asked for, which the embedding may lack. `to_trace`
    (m, p) takes the moves of the model's beads to the residues'. Only the `focused` residues (m,) are counted.
    """
    # 7. Fields, from the domains' poses on, and the verdict of the half-sets
    announce("Fitting and testing the half-sets")
    # A limit on a range's eigenvectors speaks of the given ones, which then stay.
    is_limited = (skeleton.allowed[1:] != skeleton.allowed[-1]).any()
    settings = replace(settings, refine_latents=settings.refine_latents and not is_limited)
    state = started(state, bodies, journal)
    state = fitted_and_judged(state, settings, journal)
    announce("Refining the mean structure")
    state = warped_if_better(state, journal)
    state = weighed_again(state, "weighed", journal)

    # 8. Particles and fields in turn
    announce("Placing the particles and refitting")
    settings = replace(settings, refine_latents=settings.refine_latents and has_motion(state, settings))
    alternation = Alternation(state.task, settings, len(skeleton.allowed), journal)
    state = alternation.refined(state)

    # 9. A second look at the density, with the motion undone
    announce("Comparing the fit with the density")
    state, survey = looked_again(state, journal)

    # 10. The last places, sites, populations, and the shares of known conformations
    announce("Counting sites and populations")
    focus = None if focused is None else focus_of(state, focused)
    state, populations = alternation.concluded(state, has_motion(state, settings), focus)
    known = known_of(state, journal)

    # 11. The last check, and the uncertainty
    check, uncertainty = None, np.full(state.sample.residues, np.nan)
    if settings.validation:
        announce("Checking the fit and its uncertainty")
        state, check, uncertainty = checked(state, bodies, to_trace, journal)

    # 12. The chain follows the fields, unless its flexibility is limited
    coefficients = np.zeros((0, skeleton.chain.size), np.float32)
    if (skeleton.allowed != skeleton.chain.movable).any():
        announce("Fitting the angles")
        skeleton, coefficients = angles_of(state, skeleton, journal)

    limits = limits_of(bodies, populations, len(state.task.values), len(skeleton.allowed))
    return Outcome(state, skeleton, coefficients, uncertainty, populations, survey, check, limits, focus, known)
