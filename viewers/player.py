"""A window with the backbone in 3D, a slider, a play button, and the embedding to click on."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.widgets import Button, Slider
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from spectralchain.output.paths import path_values
from spectralchain.output.plots import GREY, ORANGE, shown_rows
from spectralchain.store.results import FitResult


class Player:
    _scene: Any  # 3D axes, which matplotlib's annotations do not cover

    def __init__(self, figure: Figure, result: FitResult, ids: np.ndarray, eigenvector: int) -> None:
        self._figure, self._result, self._ids = figure, result, ids
        self._path = path_values(result, eigenvector)
        self._rows = shown_rows(result.values)
        self._plane = np.minimum([1, 2], result.values.shape[1] - 1)
        self._bonds = np.flatnonzero(np.diff(result.segment) == 0)
        self._direction, self.playing = 1, False
        self.trace = result.preview_of(self._path[0])
        self._add_backbone()
        self._add_embedding()
        self.slider = Slider(figure.add_axes((0.2, 0.04, 0.7, 0.04)), "Frame", 1, len(self._path), valinit=1, valstep=1)
        self.slider.on_changed(self._show_frame)
        self.button = Button(figure.add_axes((0.02, 0.03, 0.09, 0.06)), "Play")
        self.button.on_clicked(self.toggle)
        self._timer = figure.canvas.new_timer(interval=120)
        self._timer.add_callback(self.advance)
        figure.canvas.mpl_connect("button_press_event", self._click)
        figure.canvas.mpl_connect("close_event", lambda _: self._timer.stop())
        self._show_frame(1)

    def _add_backbone(self) -> None:
        self._scene = self._figure.add_axes((0, 0.1, 0.56, 0.84), projection="3d")
        self._backbone = Line3DCollection(self._segments(), linewidths=2.5, cmap="viridis")
        self._backbone.set_array(self._result.motion[self._bonds])
        self._backbone.set_clim(0, max(0.5, self._result.motion.max()))
        self._scene.add_collection3d(self._backbone)
        points = self._result.preview_of(self._path).reshape(-1, 3)
        middle, reach = (points.min(0) + points.max(0)) / 2, np.ptp(points, axis=0).max() / 2
        self._scene.set(**{f"{axis}lim": (centre - reach, centre + reach) for axis, centre in zip("xyz", middle)})
        self._scene.set_box_aspect((1, 1, 1), zoom=1.35)
        self._scene.set_axis_off()
        self._figure.colorbar(self._backbone, self._figure.add_axes((0.02, 0.3, 0.012, 0.4)), label="Motion (Å)")

    def _add_embedding(self) -> None:
        self.embedding = self._figure.add_axes((0.64, 0.22, 0.33, 0.66), title="Click a particle")
        self.embedding.set(xlabel=f"φ{self._plane[0]}", ylabel=f"φ{self._plane[1]}")
        x, y = self._result.values[self._rows][:, self._plane].T
        self.embedding.scatter(x, y, s=4, color=GREY, linewidths=0)
        self.embedding.plot(*self._path[:, self._plane].T, color="black", linewidth=1)
        (self._marker,) = self.embedding.plot([], [], "o", color=ORANGE, markersize=9)

    def _segments(self) -> np.ndarray:
        return np.stack([self.trace[self._bonds], self.trace[self._bonds + 1]], 1)

    def _show(self, values: np.ndarray, title: str) -> None:
        self.trace = self._result.preview_of(values)
        self._backbone.set_segments(self._segments())
        self._marker.set_data(*values[self._plane, None])
        self._scene.set_title(title)
        self._figure.canvas.draw_idle()

    def _show_frame(self, number: float) -> None:
        self._show(self._path[int(number) - 1], f"Frame {int(number)} (preview; drag to rotate)")

    def _click(self, event: Any) -> None:
        if event.inaxes is self.embedding:
            pixels = self.embedding.transData.transform(self._result.values[self._rows][:, self._plane])
            row = self._rows[np.argmin(np.hypot(*(pixels - [event.x, event.y]).T))]
            if self.playing:
                self.toggle()
            self._show(self._result.values[row], f"Particle id {self._ids[row]} (preview; drag to rotate)")

    def toggle(self, _: object = None) -> None:
        self.playing = not self.playing
        self.button.label.set_text("Pause" if self.playing else "Play")
        (self._timer.start if self.playing else self._timer.stop)()
        self._figure.canvas.draw_idle()

    def advance(self) -> None:
        if not 1 <= self.slider.val + self._direction <= len(self._path):
            self._direction *= -1
        self.slider.set_val(self.slider.val + self._direction)
