"""The plot of measured quantities over the particles."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from spectralchain.output.colours import BLUE, ORANGE
from spectralchain.output.wording import plain
from spectralchain.store.measurements import Quantity

_COLUMNS, _MOST_PANELS, _LONGEST_NAME = 3, 24, 60


def height_for(quantities: Sequence[Quantity]) -> float:
    """Inches."""
    return 0.9 + 2.2 * -(-min(len(quantities), _MOST_PANELS) // _COLUMNS)


def draw_distributions(figure: Figure, quantities: Sequence[Quantity]) -> None:
    shown = quantities[:_MOST_PANELS]
    figure.set_layout_engine("constrained")
    figure.suptitle("Over the particles, with the range of 95% of them")
    columns = min(_COLUMNS, len(shown))
    for place, quantity in enumerate(shown):
        name = quantity.name if len(quantity.name) <= _LONGEST_NAME else f"{quantity.name[: _LONGEST_NAME - 1]}…"
        axes = figure.add_subplot(
            -(-len(shown) // columns), columns, place + 1, ylabel="" if place % columns else "Particles"
        )
        axes.set_xlabel(
            plain(textwrap.fill(f"{name}, {'degrees' if quantity.unit == '°' else 'Å'}", 26)), fontsize="small"
        )
        if len(values := quantity.values[np.isfinite(quantity.values)]):
            axes.hist(values, 36, (values.min() - 0.05, values.max() + 0.05), color=BLUE)
            for end in np.quantile(values, [0.025, 0.975]):
                axes.axvline(end, color=ORANGE, linewidth=1)
        axes.tick_params(labelsize="small")
