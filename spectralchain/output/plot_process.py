"""Drawing a run's plots in a process of their own.

Starting matplotlib and drawing take a fifth of a small run. Both use one core, as does much of the run's own start,
so they are done beside it. The process draws each stage's plots when it is told that the stage is done.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from spectralchain.errors import InputError

PLOTS = ("spectrum", "eigenvectors", "loss", "motion", "images", "support", "occupancy", "density", "landscape")


class Plotter:
    def __init__(self, run: Path) -> None:
        self._run = run
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> subprocess.Popen[bytes]:
        """The process, which is started if it has not been."""
        if self._process is None:
            command = [sys.executable, "-m", __name__, str(self._run)]
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)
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
    if os.environ.get("RANK", "0") == "0":  # only the leader of several processes draws
        plotter.start()
    try:
        yield plotter
    finally:
        plotter.stop()


def _serve(run: Path) -> None:
    from spectralchain.output import plots
    from spectralchain.store.files import write_bytes
    from spectralchain.store.ownership import Destination
    from spectralchain.store.results import read_spectrum

    def rendered(drawings: dict[str, plots.Drawing]) -> dict[str, bytes]:
        return {name: drawing.rendered() for name, drawing in drawings.items()}

    plots.Drawing(lambda figure: plots.draw_losses(figure, [])).rendered()  # loads the fonts while there is time
    pictures: dict[str, bytes] = {}
    for line in sys.stdin:
        if line.strip() == "embedding":
            pictures = rendered(plots.embedding_drawings(read_spectrum(run)))
            continue
        pictures = pictures or rendered(plots.embedding_drawings(read_spectrum(run, "fit")))
        destination = Destination(run / "results")  # which the run has checked
        for name, picture in {**pictures, **rendered(plots.fit_drawings(run))}.items():
            destination.put(f"{name}.png", partial(write_bytes, content=picture))


if __name__ == "__main__":
    try:
        _serve(Path(sys.argv[1]))
    except InputError as error:
        sys.exit(str(error))
