"""The table of sites, and the table and the plot of how they depend on one another.

Fits of releases before 0.5.0 have fewer figures on their sites, or none.
"""

from __future__ import annotations

from textwrap import shorten
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spectralchain.output.colours import GREY
from spectralchain.output.wording import listed, part_name, plain, ruled_out

SITE_HEADER = ("Site", "What", "How far", "In how many particles", "How sure")
DEPENDENCE_HEADER = ("Sites", "Correlation", "They change", "Both changed", "By chance", "Ruled out")
_RELATIONS = {"together": "together", "opposed": "against each other", "independent": "independently"}
_MOST_LABELLED = 12  # sites, whose cells have room for figures


def _percent(share: float, error: float) -> str:
    return f"{100 * share:.1f} ± {100 * error:.1f}%"


def _moving_row(site: dict[str, Any]) -> tuple[str, ...]:
    travel, uncertainty, shares = site.get("travel"), site.get("uncertainty"), site["shares"]
    if len(shares) == 2 and site.get("changed") is not None:
        many = f"{_percent(site['changed'], site['errors'][0])} are in the state further from the model"
    elif shares:
        many = f"{len(shares)} states, of {listed([_percent(*each) for each in zip(shares, site['errors'])], 4)}"
    else:
        many = "All, with no distinct states"
    sure = "Not tested" if uncertainty is None else f"Positions ± {uncertainty:.1f} Å"
    return listed(site["residues"], 3), "Moves" if travel is None else f"Moves by {travel:.1f} Å", many, sure


def _part_row(site: dict[str, Any], part: dict[str, Any]) -> tuple[str, ...]:
    held = f"{_percent(part['share'], site['errors'][0])} hold it"
    return part_name(part), "Comes and goes", held, f"{part['expected_right']:.0%} are called right"


def site_rows(figures: dict[str, Any]) -> list[tuple[str, ...]]:
    """Under `SITE_HEADER`."""
    parts = iter(figures.get("parts", []))
    return [
        (str(number), *(_moving_row(site) if site["change"] == "motion" else _part_row(site, next(parts))))
        for number, site in enumerate(figures.get("sites", []), 1)
    ]


def dependence_rows(figures: dict[str, Any]) -> list[tuple[str, ...]]:
    """Under `DEPENDENCE_HEADER`, the strongest first."""
    rows: list[tuple[str, ...]] = []
    for pair in sorted(figures.get("site_dependence", []), key=lambda each: -abs(each["correlation"])):
        both, chance = "–", "–"
        if shares := pair["changed"]:
            both = _percent(shares["both"], pair["errors"]["both"])
            chance = f"{(shares['both'] + shares['only_first']) * (shares['both'] + shares['only_second']):.1%}"
        rows.append((
            "{} and {}".format(*pair["sites"]), f"{pair['correlation']:+.2f} ± {pair['error']:.2f}",
            _RELATIONS[pair["relation"]], both, chance, " ".join(ruled_out(figures, pair)) or "–",
        ))  # fmt: skip
    return rows


def draw_site_table(figure: Figure, figures: dict[str, Any]) -> None:
    rows = [[plain(shorten(cell, 52, placeholder=" …")) for cell in row] for row in site_rows(figures)]
    axes = figure.add_axes((0.01, 0.02, 0.98, 0.96))
    axes.set_axis_off()
    table = axes.table(rows, colLabels=SITE_HEADER, cellLoc="left", colLoc="left", loc="upper center", edges="B")
    table.auto_set_font_size(False)
    table.auto_set_column_width(range(len(SITE_HEADER)))
    for (row, _), cell in table.get_celld().items():
        cell.set(edgecolor=GREY, height=min(0.12, 1 / (len(rows) + 1)))
        cell.PAD = 0.03
        cell.set_text_props(fontsize=9, fontweight="normal" if row else "bold")


def draw_dependence(figure: Figure, figures: dict[str, Any]) -> None:
    count = len(figures["sites"])
    table = np.full((count - 1, count - 1), np.nan)
    figure.subplots_adjust(left=0.27, right=0.98, bottom=0.1, top=0.9)
    axes = figure.add_subplot(title="How the sites depend on one another (grey figures: independent)")
    for pair in figures["site_dependence"]:
        column, row = pair["sites"][0] - 1, pair["sites"][1] - 2
        table[row, column] = correlation = pair["correlation"]
        if count <= _MOST_LABELLED:
            colour = GREY if pair["relation"] == "independent" else "white" if abs(correlation) > 0.6 else "black"
            text = f"{correlation:+.2f}\n± {pair['error']:.2f}"
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=min(11, 80 / count))
    shown = axes.imshow(table, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    figure.colorbar(shown, ax=axes, label="Correlation of moving away from the model, or being absent")
    names = [plain(f"{row[0]}: {shorten(row[1], 24, placeholder=' …')}") for row in site_rows(figures)]
    axes.set_xticks(range(count - 1), [str(number) for number in range(1, count)])
    axes.set_yticks(range(count - 1), names[1:])
    axes.set_xlabel(f"Site ({names[0]})")
    axes.spines[["top", "right"]].set_visible(False)
