"""The evidence of the maps, as sentences, tables and plots."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spectralchain.output.colours import BLUE, GREY, ORANGE
from spectralchain.output.plots import Drawing
from spectralchain.store.evidence import SIGNAL, Curve, Evidence, Matches

_CLEAR = 3.0  # standard errors, which are themselves on the large side
_MOST_LABELLED = 8


def evidence_sentence(evidence: Evidence) -> str:
    gain, resolution = evidence.gain, evidence.resolution_of(evidence.overall.after)
    if evidence.moving is None:
        return f"The fit found no motion to undo, so the corrected map is the plain one, at {resolution:.1f} Å."
    if gain is None:
        return (
            f"These maps hold no detail finer than the {evidence.fitted_resolution:.1f} Å that the fit used, so they "
            "cannot test the motion; for that, leave out any --bin, fit with a coarser --resolution, or use images "
            "with finer pixels."
        )
    if gain.significance > _CLEAR:
        verb, meaning = "raises", "so the images confirm the motion"
    elif gain.significance < -_CLEAR:
        verb, meaning = "lowers", "so do not trust the motion"
    else:
        verb, meaning = "changes", "which is within the noise and neither confirms nor refutes the motion"
    return (
        f"Where the molecule moves, undoing the motion {verb} the half maps' correlation from {gain.before:.2f} to "
        f"{gain.after:.2f} (standard error {gain.error:.2f}) at {gain.coarsest:.1f} to {gain.finest:.1f} Å, "
        f"detail that the fit never saw, {meaning}."
    )


def state_sentences(evidence: Evidence) -> list[str]:
    fitted, unseen, count = evidence.fitted_matches, evidence.unseen_matches, len(evidence.states)
    if fitted is None or count < 2:
        return []
    sentences = [
        f"In the detail that the fit used, {fitted.own_best} of {count} states' maps match their own model best. "
        "That proves little, as the models sorted the particles."
    ]
    if unseen is not None:
        grade = "clear" if unseen.significance > _CLEAR else "within the noise"
        sentences.append(
            f"In finer detail {unseen.own_best} of {count} do, and any preference for their own models is {grade} "
            f"({unseen.significance:.1f} standard errors, where {_CLEAR:.0f} suffice)."
        )
    return sentences


def _curves(evidence: Evidence) -> dict[str, Curve]:
    return {"overall": evidence.overall, **({"moving": evidence.moving} if evidence.moving else {})}


def resolution_rows(evidence: Evidence) -> list[tuple[str, str, str]]:
    """Each region, with its resolution before and after the correction."""

    def cell(correlations: list[float]) -> str:
        resolution = evidence.resolution_of(correlations)
        caveat = " (not independent)" if resolution >= 0.999 * evidence.fitted_resolution else ""
        return f"{resolution:.2f} Å{' or finer' if resolution == evidence.resolution[-1] else ''}{caveat}"

    names = {"overall": "Overall", "moving": "Where it moves"}
    return [(names[name], cell(curve.before), cell(curve.after)) for name, curve in _curves(evidence).items()]


def correlation_table(evidence: Evidence) -> str:
    columns = {
        f"{name}_{when}": values for name, each in _curves(evidence).items() for when, values in vars(each).items()
    }
    lines = [",".join(["resolution", "independent", *columns])]
    for resolution, *values in zip(evidence.resolution, *columns.values()):
        independent = int(resolution < evidence.fitted_resolution)
        lines.append(",".join([f"{resolution:.3f}", str(independent), *(f"{value:.4f}" for value in values)]))
    return "\n".join([*lines, ""])


def _bands(evidence: Evidence) -> dict[str, Matches]:
    bands = {"fitted": evidence.fitted_matches, "unseen": evidence.unseen_matches}
    return {name: matches for name, matches in bands.items() if matches}


def match_table(evidence: Evidence) -> str:
    lines = [
        f"{name},{matches.coarsest:.2f},{matches.finest:.2f},{row + 1},{column + 1},{value:.4f}\n"
        for name, matches in _bands(evidence).items()
        for (row, column), value in np.ndenumerate(np.array(matches.correlations))
    ]
    return "band,coarsest,finest,map,model,correlation\n" + "".join(lines)


def draw_correlations(figure: Figure, evidence: Evidence) -> None:
    curves, frequency = _curves(evidence), 1 / np.array(evidence.resolution)
    figure.suptitle("Fourier shell correlation of the half maps")
    figure.subplots_adjust(left=0.08, right=0.98, bottom=0.13, top=0.85, wspace=0.16)
    ticks = [each for each in (20, 10, 7, 5, 4, 3, 2.5, 2, 1.5) if 0.1 < 1 / each / frequency[-1] <= 1]
    for place, (name, curve) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(1, len(curves), place, xlabel="Resolution, Å", ylim=(-0.15, 1.03))
        axes.axvspan(
            0, 1 / evidence.fitted_resolution, color="black", alpha=0.07, lw=0, label="fitted: not independent"
        )
        axes.axhline(SIGNAL, color=GREY, linewidth=0.7, linestyle=":")
        if evidence.moving:
            axes.plot(frequency, curve.before, color=ORANGE, label="as the particles are")
        axes.plot(frequency, curve.after, color=BLUE, label="motion undone" if evidence.moving else "all particles")
        axes.set_xticks([1 / each for each in ticks], [f"{each:g}" for each in ticks])
        axes.set(xlim=(0, frequency[-1]), title="Overall" if name == "overall" else "Where the molecule moves")
    figure.axes[0].set_ylabel("Correlation")
    figure.axes[0].legend(loc="lower left", bbox_to_anchor=(0, 0.27), fontsize="small")


def draw_matches(figure: Figure, evidence: Evidence) -> None:
    bands, count = _bands(evidence), len(evidence.states)
    figure.suptitle("Each state's map against each state's model, where they differ")
    figure.subplots_adjust(left=0.07, right=0.95, bottom=0.12, top=0.8, wspace=0.3)
    for place, (name, matches) in enumerate(bands.items(), 1):
        table = np.array(matches.correlations)
        kind = "Fitted: not independent" if name == "fitted" else "Never seen by the fit"
        axes: Any = figure.add_subplot(1, len(bands), place, xlabel="Model", ylabel="Map")
        axes.set_title(f"{kind}\n{matches.coarsest:.3g} to {matches.finest:.1f} Å", fontsize="medium")
        shown = axes.imshow(table, cmap="Blues", extent=(0.5, count + 0.5, count + 0.5, 0.5))
        figure.colorbar(shown, ax=axes, label="Correlation", shrink=0.8)
        if count <= _MOST_LABELLED:
            axes.set(xticks=range(1, count + 1), yticks=range(1, count + 1))
            for (row, column), value in np.ndenumerate(table):
                colour, weight = "white" if shown.norm(value) > 0.6 else "black", "bold" if row == column else "normal"
                axes.text(
                    column + 1, row + 1, f"{value:.2f}", ha="center", va="center", c=colour, weight=weight, size=8
                )


def drawings_of(evidence: Evidence | None) -> dict[str, Drawing]:
    if evidence is None:
        return {}
    matches = {"states_against_maps": Drawing(lambda figure: draw_matches(figure, evidence))}
    return {"fsc": Drawing(lambda figure: draw_correlations(figure, evidence)), **(matches if evidence.states else {})}
