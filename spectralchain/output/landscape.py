"""The plot of the particles' density and free energy along the main motions."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spectralchain.output.colours import BLUE, GREY, ORANGE
from spectralchain.output.wording import plain
from spectralchain.store.results import FitResult, Landscape

_POINTS = 120
_SMOOTHING = 0.1  # of a motion's standard deviation, which hides the candidates' spacing
_HIGHEST = 5.0  # kT: a place this rare holds only a few of the candidates
_MOST_NAMED, _LONGEST_NAME = 8, 24
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}


def _kernel(landscape: Landscape, motion: int) -> tuple[np.ndarray, np.ndarray]:
    """Places (points,) along a motion, and each candidate's density there (points, c)."""
    places, weights = landscape.places[:, motion], landscape.weights[0]
    spread = np.sqrt(weights @ (places - weights @ places) ** 2)
    # Detail finer than half the doubt is not the images' but the estimate's own.
    width = max(_SMOOTHING * spread, min(landscape.doubt / 2, spread / 3), 1e-3)
    order = np.argsort(places)
    low, high = np.interp([0.001, 0.999], weights[order].cumsum(), places[order])
    axis = np.linspace(low - 3 * width, high + 3 * width, _POINTS)
    return axis, np.exp(-0.5 * ((axis[:, None] - places) / width) ** 2) / (width * np.sqrt(2 * np.pi))


def _energy(density: np.ndarray, peak: float) -> np.ndarray:
    return -np.log((density / peak).clip(1e-9))


def _draw_profile(top: Any, bottom: Any, result: FitResult, landscape: Landscape, motion: int) -> None:
    axis, kernel = _kernel(landscape, motion)
    densities = landscape.weights @ kernel.T
    density, error = densities[0], 2 * densities[1:].std(0, ddof=1)
    own = result.places[result.sound_rows, motion]
    heights, edges = np.histogram(own, np.linspace(axis[0], axis[-1], 36), density=True)
    top.stairs(heights, edges, fill=True, color=GREY, alpha=0.3, label="particles' places")
    top.plot(axis, density, color=BLUE, label="noise taken out")
    top.fill_between(
        axis, (density - error).clip(0), density + error, color=BLUE, alpha=0.25, linewidth=0, label="± 2 s.e."
    )
    top.set(ylabel="Density, per Å", ylim=(0, 1.35 * top.get_ylim()[1]), xlim=axis[[0, -1]])
    bottom.plot(axis, _energy(density, density.max()), color=BLUE)
    low, high = (_energy(density + sign * error, density.max()) for sign in (1, -1))
    bottom.fill_between(axis, low, high, color=BLUE, alpha=0.25, linewidth=0)
    label = f"Motion {motion + 1}, Å (root mean square)"
    bottom.set(xlabel=label, ylabel="Free energy, kT", ylim=(-0.3, _HIGHEST), xlim=axis[[0, -1]])


def _state_places(result: FitResult, landscape: Landscape) -> list[tuple[np.ndarray, str]]:
    named = enumerate(landscape.shares if len(landscape.shares) <= _MOST_NAMED else [], 1)
    return [
        (np.median(result.places[landscape.state == state], axis=0), f"{state}: {share:.0%}")
        for state, share in named
        if np.any(landscape.state == state)
    ]


def _draw_plane(figure: Figure, axes: Any, landscape: Landscape) -> None:
    (x, along_x), (y, along_y) = _kernel(landscape, 0), _kernel(landscape, 1)
    density = along_y * landscape.weights[0] @ along_x.T
    filled = axes.contourf(x, y, _energy(density, density.max()), np.linspace(0, _HIGHEST, 11), cmap="Blues_r")
    figure.colorbar(
        filled, ax=axes, label="Free energy, kT", ticks=range(int(_HIGHEST) + 1), location="bottom", pad=0.14
    )
    axes.set(xlabel="Motion 1, Å", ylabel="Motion 2, Å")


def _draw_known(axes: Any, known: list[dict[str, Any]], has_plane: bool) -> None:
    """The commonest are named. One that lies off the plot is drawn at its edge."""
    for rank, model in enumerate(sorted(known, key=lambda each: -each["share"])):
        x, y = model["place"][0], model["place"][1] if has_plane else 0.3 + 0.45 * (rank % _MOST_NAMED)
        at = tuple(np.clip([x, y], *np.transpose([axes.get_xlim(), axes.get_ylim()])))
        fill = "black" if model["share"] > 2 * model["error"] else "white"
        axes.plot(
            *at, "D", color="black", markerfacecolor=fill, markersize=6, clip_on=False, scalex=False, scaley=False
        )
        if rank < _MOST_NAMED:
            name = model["name"] if len(model["name"]) <= _LONGEST_NAME else f"…{model['name'][1 - _LONGEST_NAME :]}"
            side = 1 if at[0] < np.mean(axes.get_xlim()) else -1
            axes.annotate(
                plain(f"{name}: {model['share']:.0%}"), at, (7 * side, -3 - 9 * has_plane), textcoords="offset points",
                ha="left" if side > 0 else "right", fontsize="small", bbox=_BACKING,
            )  # fmt: skip


def draw_landscape(figure: Figure, result: FitResult, landscape: Landscape, figures: dict[str, Any]) -> None:
    """Along the first of the motions that the images support, and beside that in the plane of the first two."""
    count, has_plane = len(landscape.shares), min(figures["motions"], landscape.places.shape[1]) > 1
    figure.suptitle(f"Populations{' of the focus' * bool(figures.get('focus'))}: {count or 'no'} distinct states")
    grid = figure.add_gridspec(2, 1 + has_plane, left=0.09, right=0.96, bottom=0.09, top=0.92, wspace=0.28, hspace=0.15)
    top, bottom = figure.add_subplot(grid[0, 0]), figure.add_subplot(grid[1, 0])
    _draw_profile(top, bottom, result, landscape, 0)
    top.legend(loc="upper right", fontsize="small")
    named = figure.add_subplot(grid[:, 1]) if has_plane else bottom
    if has_plane:
        _draw_plane(figure, named, landscape)
    for place, name in _state_places(result, landscape):
        at = (place[0], place[1] if has_plane else _HIGHEST - 0.8)
        named.annotate(name, at, (0, 12), textcoords="offset points", ha="center", color=ORANGE, bbox=_BACKING)
    _draw_known(named, figures.get("known", []), has_plane)
