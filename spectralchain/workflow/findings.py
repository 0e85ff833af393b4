"""A fit's figures, verdict and warnings, in plain words."""

from __future__ import annotations

from typing import Any

import numpy as np

from spectralchain.embedding.reduction import sample_rows
from spectralchain.groups import divisions_of
from spectralchain.method.outcome import Outcome
from spectralchain.output.paths import main_paths, travel_of
from spectralchain.output.wording import listed
from spectralchain.records import Particles
from spectralchain.store.results import FitResult
from spectralchain.validation.confounds import confounds, share_between
from spectralchain.validation.motion import SIGNIFICANT, SMALLEST_MOTION, FocusTest, Validation

_TILT_ORDERS = " RECOVAR sorts a tilt series' particles by name, which is undone only for its own latent_coords.npy."
_SWOLLEN = 0.025
_SERIOUS = 10.0  # the misfit summed over a range: as if ten residues had no density at all
_FEW_PARTICLES = 100  # a half-set of fewer has under five held-out images
_CONFOUNDED = 0.25  # share of an eigenvector's variance


def _verdict(validation: Validation, halves: bool) -> str:
    unseen = "the other half-set's images" if halves else "held-out images"
    first = f"{validation.gain_significance:.0f} standard errors, where {SIGNIFICANT:.0f} suffice"
    if validation.motion_detected:
        return (
            f"Motion detected. Moving the model as the latents say explains {unseen} better than one structure does "
            f"({first}), and those images vary along the same motion when the latents are not consulted "
            f"({validation.free_significance:.0f} standard errors)."
        )
    if validation.is_too_slight:
        cause = f"The images vary a little, but the particles' models would differ by under {SMALLEST_MOTION} Å."
    elif validation.latents_help:
        cause = "The latents follow something in the images, but tests without them do not confirm it as a motion."
    elif validation.images_vary:
        cause = "The images do vary, but not as the latents say."
    else:
        cause = f"Moving the model as the latents say explains {unseen} no better than one structure does."
    result = "Every particle gets the mean structure." if halves else "Do not interpret differences between particles."
    return f"No motion detected. {cause} {result}"


def _focus_verdict(test: FocusTest) -> str:
    if test.moves:
        return (
            "Motion detected in the focus. The fit holds on unseen images, and with all other motions undone the "
            f"images still vary there ({test.significance:.0f} standard errors, where {SIGNIFICANT:.0f} suffice)."
        )
    return (
        "No motion detected in the focus. The molecule does move, and its models with it. But with that undone, the "
        "images vary no more in the focus than faults of the model could imitate."
    )


def swelling_sentence(swelling: float) -> str:
    cause = (
        "larger, which suggests a wrong pixel size, missing density that could not be filled, "
        "or a motion that the latents or too few --eigenvectors cannot follow"
    )
    return (
        f"The images want every part of the model {abs(swelling - 1):.0%} "
        f"{cause if swelling > 1 else 'smaller, which suggests a wrong pixel size'}. "
        "Check both the model and --pixel-size."
    )


def _group_warnings(outcome: Outcome, particles: Particles, result: FitResult) -> list[str]:
    """Where what was found still follows the way in which the data were put together."""
    rows, included, warnings = result.sound_rows, np.isfinite(result.values[:, 0]), []
    findings = {
        "A motion": result.places[rows, : outcome.populations.principal],
        "The presence of a part": outcome.state.makeup.occupancy.probability[rows],
    }
    for division in divisions_of(particles):
        doubt = "Unless they are different samples," if division.is_acquired else "Unless they were sorted by that,"
        for what, values in findings.items():
            if (share := share_between(values, division.group[rows])) > _CONFOUNDED:
                warnings.append(
                    f"{what}, and any states from it, follow the {division.kind}, which explain {share:.0%} of it. "
                    f"{doubt} it may be an artefact of joining them. Fit one alone to see."
                )
        if share_between(result.junk[included, None], division.group[included]) > _CONFOUNDED:
            worst = np.bincount(division.group, result.junk) / np.bincount(division.group)
            warnings.append(
                f"The junk follows the {division.kind}: {worst.max():.0%} of {division.names[worst.argmax()]} is set "
                "aside. Its poses may be in another frame or hand, or its CTF or pixel size wrong."
            )
    return warnings


def _warnings(
    outcome: Outcome, given_values: np.ndarray, particles: Particles, result: FitResult, halves: bool
) -> list[str]:
    rows = sample_rows(result.sound_rows, 20_000, np.random.default_rng(0))
    causes = confounds(
        given_values[rows],
        particles.rotations[rows],
        particles.optics.defocus[rows].mean(1),
        outcome.state.refinement.contrast[rows],
    )
    warnings = [
        f"The embedding follows {cause}, which explains {share:.0%} of a leading eigenvector. "
        "Motion along that eigenvector may be an artefact."
        for cause, share in causes.items()
        if share > _CONFOUNDED
    ]
    warnings += _group_warnings(outcome, particles, result)
    # A tenth of the images may be too few to show the latents' worth, so only half-sets can convict them.
    validation = outcome.state.validation if halves and given_values.shape[1] > 1 else None
    if validation and validation.images_vary and not validation.latents_help:
        unfollowed = "The images vary in a way that the fit could not follow. More particles, or --latents, may help."
        foreign = (
            "The latents seem not to belong to these particles. Check that their rows are in the particle file's order "
            "and that any selection is given with --ind, or leave --latents out."
        ) + _TILT_ORDERS * bool(particles.tilts)
        warnings.append(unfollowed if outcome.state.embedding.from_images else foreign)
    if validation and validation.motion_detected and len(result.sound_rows) < _FEW_PARTICLES * particles.copies:
        warnings.append(
            f"{len(result.sound_rows) // particles.copies} particles show only the main motion. What else varies is "
            "in neither the models nor their uncertainty, which may be half the true error."
        )
    if validation and validation.is_suggestive:
        warnings.append(
            f"A motion of about {validation.free_amplitude:.1f} Å passed two of the three tests, and may be real. "
            "The models and their uncertainty leave it out. More particles would settle it."
        )
    if validation and validation.is_too_slight:
        warnings.append(
            f"A motion of about {validation.free_amplitude:.1f} Å passed its tests, but single images show too little "
            "of it. It may be real, or come from errors of the poses. The models and their uncertainty leave it out."
        )
    if validation and validation.is_unexplained:
        warnings.append(
            f"The images vary in some small region ({validation.free_significance:.0f} standard errors), but not by a "
            "motion that the fit could follow. A loop may refold or a ligand come and go. The models and their "
            "uncertainty leave that out."
        )
    # A lone mean structure swells a little by itself, to cover the blur of a motion that it cannot follow.
    if abs(outcome.swelling - 1) > _SWOLLEN * (1 if result.places.size else 2):
        warnings.append(swelling_sentence(outcome.swelling))
    if result.junk.mean() > 0.25:
        warnings.append(
            f"{result.junk.mean():.0%} of the images do not show the model. Check the particles and their poses."
        )
    return warnings


def density_warnings(inventory: dict[str, Any]) -> list[str]:
    warnings = []
    if serious := [
        each["residues"] for each in inventory["unexplained"] if each["count"] * abs(each["misfit"]) > _SERIOUS
    ]:
        warnings.append(f"The fit does not explain the images at {listed(serious)}. Do not trust the model there.")
    if inventory["unfollowed"]:
        warnings.append(
            f"The density at {listed(inventory['unfollowed'])} varies or is missing in a way that the models do not "
            "follow. The uncertainty there is large. More particles, or --latents, may help."
        )
    if inventory["without_density"] and inventory["unmodelled"]:
        warnings.append(
            f"{listed(inventory['without_density'])} have no density, and other density has no model. If these are the "
            "same thing, it lies or moves too far from the reference to be followed. Fit it into the map first."
        )
    return warnings


def rounded(value: float, digits: int = 3) -> float | None:
    return round(float(value), digits) if np.isfinite(value) else None


def figures_of(
    outcome: Outcome, given_values: np.ndarray, particles: Particles, result: FitResult, halves: bool
) -> dict[str, Any]:
    """What summary.json says of a fit."""
    refinement, validation, rows = outcome.state.refinement, outcome.state.validation, result.sound_rows
    dense = outcome.counted
    motion = result.motion[dense] * (outcome.focus is None or outcome.motion_detected)
    travel = travel_of(result, main_paths(result, {"motions": outcome.populations.principal}))
    figures: dict[str, Any] = {
        "particles": len(particles),
        "files": list(particles.files),
        "tilts": particles.tilts and len(particles.tilts.owner),
        "motion_detected": outcome.motion_detected,
        "verdict": "Not tested: plain SGD makes no test of the motion, so motion_detected is false.",
        "mean_motion": rounded(motion.mean()),
        "largest_motion": rounded(motion.max()),
        "largest_travel": rounded(travel[dense].max()),
        "mean_uncertainty": rounded(result.uncertainty[dense].mean()),
        "motions": outcome.populations.motions,
        "populations": [rounded(share, 4) for share in outcome.populations.shares],
        "population_errors": [rounded(error, 4) for error in outcome.populations.errors],
        "swelling": rounded(outcome.swelling),
        "junk": int(result.junk.sum()),
        "contrast_spread": rounded(refinement.contrast[rows].std()),
        "rotation_change_degrees": rounded(np.degrees(np.linalg.norm(refinement.turns[rows], axis=1).mean())),
        "shift_change": rounded(np.linalg.norm(refinement.shifts[rows], axis=1).mean()),
        "latents_refinement": refinement.latents.value,
        "warnings": _warnings(outcome, given_values, particles, result, halves),
        "limits": list(outcome.limits),
        "eigenvector_table": [],
    }
    if validation:
        test = outcome.state.focus_test if validation.motion_detected else None
        figures["verdict"] = _focus_verdict(test) if test else _verdict(validation, halves)
        figures["latent_test_significance"] = rounded(validation.gain_significance, 1)
        figures["latent_free_test_significance"] = rounded(validation.free_significance, 1)
        if not validation.is_conclusive:
            figures["soft_mode_test_significance"] = rounded(validation.modes_significance, 1)
        figures["eigenvector_table"] = [
            {
                "eigenvector": index,
                "agreement": rounded(validation.agreement[index]),
                "gain": rounded(validation.gains[index], 4),
                "gain_error": rounded(validation.gain_errors[index], 4),
                "kept": bool(validation.supported[index]) or not halves,
            }
            for index in range(1, len(validation.gains))
        ]
    return figures
