"""A run in a biologist's words: what moves, and how it was found."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from spectralchain.output.wording import composition_verdict, is_blurred, listed, population_lines
from spectralchain.store.measurements import Body

CITATION = (
    "Esteve-Yagüe, Diepeveen, Öktem and Schönlieb, Spectral decomposition of atomic structures in heterogeneous "
    "cryo-EM, arXiv 2209.05546"
)
_FULL_TURN = 320.0  # degrees: 95% of an even circle is 342
_ONE_AXIS = 0.8  # of a rotation's variance
_MOST_TOLD = 6


def _body_sentence(body: Body) -> str:
    subject, travel = (
        f"Residues {listed(body.residues, 4)}",
        f"{body.travel:.0f} Å" if body.travel > 3 else f"{body.travel:.1f} Å",
    )
    if body.slides:
        return f"{subject} shift by {travel}, and turn by {body.angle_range:.0f}° on the way."
    turn = "go round a full circle" if body.angle_range > _FULL_TURN else f"turn by {body.angle_range:.0f}°"
    about = (
        f"a hinge at {' and '.join(body.hinge) if len(body.hinge) == 2 else listed(body.hinge, 4)}"
        if body.hinge
        else f"an axis that passes near {body.nearest_to_axis}"
    )
    wobble = " They also turn about other axes." if body.axis_share < _ONE_AXIS else ""
    return f"{subject} {turn} about {about}, which moves their centre by {travel}.{wobble}"


def story_of(bodies: Sequence[Body], figures: dict[str, Any]) -> list[str]:
    """Nothing, unless something moves."""
    if not figures["largest_motion"]:
        return []
    base, *others = bodies
    sentences = [_body_sentence(body) for body in sorted(others, key=lambda body: -body.travel)[:_MOST_TOLD]]
    if len(others) > _MOST_TOLD:
        sentences.append(f"{len(others) - _MOST_TOLD} more bodies move less.")
    sentences.append(
        f"That is measured against {listed(base.residues, 4)}, over 95% of the particles."
        if others
        else "The molecule flexes, with no domain that moves as a body against the rest."
    )
    if not figures["motion_detected"]:
        sentences.insert(0, "This motion has not passed the tests, so it may be noise.")
    elif is_blurred(figures):
        sentences.insert(0, "The motion is not much larger than its uncertainty, so take what follows as rough.")
    return sentences


def methods_of(description: dict[str, Any], summary: dict[str, Any], defaults: dict[str, Any]) -> str:
    """For a fit's description, whose settings are named where they are not the `defaults`."""
    figures, settings = description["figures"], description["settings"]
    used = {**description.get("earlier_settings", {}), **description.get("particle_settings", {}), **settings}
    changed = [
        f"{name.replace('_', ' ')} {value}"
        for name, value in used.items()
        if value != defaults.get(name, value) and name != "data_dir"
    ]
    own = description.get("own_latents", summary.get("latents", "").startswith("own"))
    source = "estimated from the images" if own else "taken from another program"
    sentences = [
        f"Conformational heterogeneity was analysed with spectralchain {description['version']} ({CITATION}).",
        f"Latent coordinates of {figures['particles']:,} particles were {source}, and each particle's backbone was "
        "written as the reference's plus a combination of the eigenvectors of their graph Laplacian.",
        f"The coefficients were fitted to the images up to {figures['resolution']:.1f} Å, "
        + ("by stochastic gradient descent." if settings["optimiser"] == "sgd" else "under an elastic-network prior."),
        f"Settings were the defaults{', except for ' + ', '.join(changed) if changed else ''}.",
    ]
    if settings["optimiser"] != "sgd":
        tested = "two half-sets that were fitted apart" if settings["validation"] else "a held-out tenth of the images"
        sentences.append(
            f"The motion was tested on {tested}, and {'was' if figures['motion_detected'] else 'was not'} detected."
        )
        sentences.append(f"{figures['junk']:,} images were set aside as junk.")
    sentences += population_lines(figures) + [composition_verdict(figures)] * bool(figures.get("parts"))
    if figures["mean_uncertainty"] is not None:
        sentences.append(
            f"The estimated error of a residue's position is {figures['mean_uncertainty']:.2f} Å on average."
        )
    sentences.append(
        "Atomic models were relaxed against the reference's stereochemistry; their side chains were not fitted."
    )
    if figures["largest_motion"]:
        sentences.append(
            "Domains were found by joining parts that one rigid motion explains. Ranges cover 95% of the particles."
        )
    return " ".join(sentences) + "\n"
