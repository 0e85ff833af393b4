"""Drawing a run's plots in a process of their own.

Starting matplotlib and drawing take a fifth of a small run. Both use one core, as does much of the run's own start,
so they are done beside it. The process draws each stage's plots when it is told that the stage is done.
"""

from __future__ import annotations

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing import Pipe, get_context
from pathlib import Path
from typing import TYPE_CHECKING

from spectralchain.errors import InputError
from spectralchain.runtime.machine import is_leader

if TYPE_CHECKING:
    from spectralchain.output.plots import Drawing

PLOTS = (
    "spectrum", "eigenvectors", "loss", "motion", "images", "support", "occupancy", "density", "landscape", "dependence"
)  # fmt: skip


class Plotter:
    def __init__(self, run: Path) -> None:
        self._run = run
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> subprocess.Popen[bytes]:
        """The process, which is started if it has not been."""
        if self._process is None:
            command = [sys.executable, "-m", __name__, str(self._run)]
            alone = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}  # its idle threads would spin on the run's cores
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0, env=alone
            )
        return self._process

    def prepare(self, stage: str) -> None:
        """Draw the plots of a finished stage, "embedding" or "fit". The latter also writes them all."""
        with suppress(BrokenPipeError):  # `finish` reports why
            orders = self.start().stdin
            assert orders is not None
            orders.write(f"{stage}\n".encode())

    def finish(self) -> None:
        complaint = self.start().communicate()[1].decode(errors="replace").strip()
        if self.start().returncode:
            raise InputError(f"{self._run}: the fit is complete, but its plots could not be written. {complaint}")

    def stop(self) -> None:
        if self._process and self._process.returncode is None:
            self._process.kill()
            self._process.communicate()


@contextmanager
def plotter_for(run: Path) -> Iterator[Plotter]:
    plotter = Plotter(run)
    if is_leader():  # another draws only if a stray RANK has misled us, and then starts its process late
        plotter.start()
    try:
        yield plotter
    finally:
        plotter.stop()


def _rendered(drawings: dict[str, Drawing]) -> dict[str, bytes]:
    return {name: drawing.rendered() for name, drawing in drawings.items()}


def _rendered_by_two(drawings: dict[str, Drawing]) -> dict[str, bytes]:
    """A copy of this process takes every other one, as the run is waiting. What it does not deliver is drawn here."""
    if sys.platform != "linux":  # elsewhere a copy may not use the system's libraries
        return _rendered(drawings)
    order, (source, sink) = sorted(drawings.items(), key=lambda each: -each[1].height), Pipe(duplex=False)

    def deliver() -> None:
        source.close()  # or it would wait for ever if this process were killed
        sink.send(_rendered(dict(order[1::2])))

    get_context("fork").Process(target=deliver, daemon=True).start()
    sink.close()
    pictures = _rendered(dict(order[::2]))
    try:
        return pictures | source.recv()
    except EOFError:
        return pictures | _rendered(dict(order[1::2]))


def _serve(run: Path) -> None:
    from spectralchain.output import plots
    from spectralchain.store.files import write_bytes
    from spectralchain.store.ownership import Destination
    from spectralchain.store.results import read_spectrum

    plots.Drawing(lambda figure: plots.draw_losses(figure, [])).rendered()  # loads the fonts while there is time
    pictures: dict[str, bytes] = {}
    for line in sys.stdin:
        if line.strip() == "embedding":
            pictures = _rendered(plots.embedding_drawings(read_spectrum(run)))
            continue
        drawings = plots.fit_drawings(run) | ({} if pictures else plots.embedding_drawings(read_spectrum(run, "fit")))
        destination = Destination(run / "results")  # which the run has checked
        for name, picture in (pictures | _rendered_by_two(drawings)).items():
            destination.put(f"{name}.png", partial(write_bytes, content=picture))


if __name__ == "__main__":
    gc.disable()  # it draws a few figures and ends
    try:
        _serve(Path(sys.argv[1]))
    except InputError as error:
        sys.exit(str(error))
    os._exit(0)  # the run is waiting, and nothing is left to write
