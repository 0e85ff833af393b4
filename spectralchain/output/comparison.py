"""A comparison of groups as sentences, as a table and as a plot, all from what comparison.json holds."""

from __future__ import annotations

import csv
import io
from textwrap import shorten
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from spectralchain.output.colours import BLUE, ORANGE
from spectralchain.output.plots import Drawing
from spectralchain.output.wording import as_cell, listed, plain

COMPARISON = "comparison.json"
_COLUMNS, _MOST_PANELS, _MOST_STATES, _MOST_TOLD = 3, 12, 12, 6


def _name(label: str) -> str:
    return label if any(map(str.isalpha, label)) else f"group {label}"


def _told(figures: dict[str, Any], difference: dict[str, Any]) -> str:
    title, feature = difference["subject"], difference["feature"]
    subject = next(each for each in figures["subjects"] if each["subject"] == title)
    own = {_name(group["label"]): group["subjects"][title] for group in figures["groups"]}
    where = f"{title[0].upper()}{title[1:]}" + f" ({listed(subject['residues'], 2)})" * bool(subject["residues"])
    if feature == "spread":
        how = "more" if difference["direction"] == "higher" else "less"
        return f"{where}: {_name(difference['group'])} is spread {how} widely."
    if feature == "mean":
        values = [f"{each['mean']:.1f} ± {each['mean_error']:.1f} Å in {label}" for label, each in own.items()]
    else:
        at = subject["states"].index(feature)
        values = [
            f"{100 * each['shares'][at]:.1f} ± {each['errors'][at]:.1%} in {label}" for label, each in own.items()
        ]
    return f"{where}, {feature}: {listed(values, 4)}."


def comparison_lines(figures: dict[str, Any]) -> list[str]:
    if not figures["subjects"]:
        return ["The groups do not differ: the fit found no motion and no part that comes and goes."]
    if not figures["differ"]:
        errors = [max(each["errors"]) for group in figures["groups"] for each in group["subjects"].values()]
        return [
            f"No difference between the groups was found. Their shares have standard errors of up to {max(errors):.1%}."
        ]
    chance = f"p = {figures['p_value']:.1g}" if figures["p_value"] >= 1e-6 else "p < 1e-06"
    told = list(dict.fromkeys(_told(figures, each) for each in figures["differences"]))
    return [f"The groups differ ({chance}, allowing for the number of tests).", *told[:_MOST_TOLD]]


def comparison_table(figures: dict[str, Any]) -> str:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["group", "subject", "state", "place", "share", "error"])
    for group in figures["groups"]:
        for subject in figures["subjects"]:
            own = group["subjects"][subject["subject"]]
            blank = [""] * len(own["shares"])
            cells = zip(subject.get("states", blank), subject.get("places", blank), own["shares"], own["errors"])
            table.writerows([as_cell(group["label"]), subject["subject"], *cell] for cell in cells)
    return text.getvalue()


def _draw_subject(axes: Any, figures: dict[str, Any], subject: dict[str, Any], colours: list[Any]) -> None:
    width = 0.8 / len(colours)
    for number, (group, colour) in enumerate(zip(figures["groups"], colours)):
        own = group["subjects"][subject["subject"]]
        shares, errors = 100 * np.array(own["shares"]), 200 * np.array(own["errors"])
        if "places" in subject:
            axes.plot(subject["places"], shares, color=colour)
            axes.fill_between(
                subject["places"], (shares - errors).clip(0), shares + errors, color=colour, alpha=0.25, lw=0
            )
        else:
            at = np.arange(len(shares))[:_MOST_STATES] - 0.4 + (number + 0.5) * width
            axes.bar(at, shares[:_MOST_STATES], width, yerr=errors[:_MOST_STATES], color=colour, error_kw={"lw": 0.8})
    if "places" in subject:
        axes.set_xlabel("Place, Å")
    else:
        axes.set_xticks(range(len(shares[:_MOST_STATES])), subject["states"][:_MOST_STATES])
    differs = any(each["subject"] == subject["subject"] for each in figures["differences"])
    name = " ".join(
        [subject["subject"].replace("the ", "").capitalize(), *(f"({each})" for each in subject["residues"][:1])]
    )
    axes.set_title(plain(shorten(name, 28, placeholder="…")) + " *" * differs, fontsize="medium")
    axes.set_ylim(0)
    axes.tick_params(labelsize="small")


def _layout(figures: dict[str, Any]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The subjects that get a whole row, and the sites, with those that differ first if there is no room for all."""
    differing = {each["subject"] for each in figures["differences"]}
    sites = [each for each in figures["subjects"] if each["subject"].startswith("site")]
    shown = sorted(sites, key=lambda each: each["subject"] not in differing)[:_MOST_PANELS]
    return [each for each in figures["subjects"] if each not in sites], [each for each in sites if each in shown]


def draw_comparison(figure: Figure, figures: dict[str, Any]) -> None:
    groups, (wide, sites) = figures["groups"], _layout(figures)
    colours = [BLUE, ORANGE] if len(groups) == 2 else list(colormaps["viridis"](np.linspace(0, 0.9, len(groups))))
    figure.set_layout_engine("constrained")
    verdict = "The groups differ at *" if figures["differ"] else "No difference was found"
    figure.suptitle(f"{verdict}. Shares have the noise taken out, ± 2 s.e." if wide or sites else "Nothing varies")
    columns = int(np.clip(len(sites), 1, _COLUMNS))
    grid = figure.add_gridspec(max(1, len(wide) - (-len(sites) // columns)), columns)
    places = [grid[row, :] for row in range(len(wide))]
    places += [grid[len(wide) + place // columns, place % columns] for place in range(len(sites))]
    for place, subject in zip(places, wide + sites):
        axes = figure.add_subplot(place, ylabel="Particles, %" if place.is_first_col() else "")
        _draw_subject(axes, figures, subject, colours)
    labels = [plain(f"{_name(group['label'])[-32:]} ({group['particles']:,})") for group in groups]
    figure.legend(
        [Patch(color=each) for each in colours], labels, loc="outside lower center", ncols=min(3, len(groups))
    )


def comparison_drawing(figures: dict[str, Any]) -> Drawing:
    wide, sites = _layout(figures)
    rows, lines = len(wide) - (-len(sites) // _COLUMNS), -(-len(figures["groups"]) // 3)
    return Drawing(lambda figure: draw_comparison(figure, figures), 0.8 + 2.3 * rows + 0.25 * lines)
