"""The whole job on a small simulated data set, scored against its truth."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from spectralchain import api
from spectralchain.simulation import errors_against


def run_demo(folder: Path) -> str:
    """Returns what to tell the user."""
    data, run = api.simulate(folder / "data"), folder / "run"
    api.run(
        model=data / "model.pdb",
        particles=data / "particles.star",
        latents=data / "latents.npy",
        map=data / "map.mrc",
        out=run,
    )
    report = api.report(run)
    with np.load(data / "truth.npz") as archive:
        truth, reference = archive["trace"][archive["state"]], archive["trace"][:1]
    fitted, unmoved = errors_against(truth, api.traces(run)), errors_against(truth, reference)
    return (
        "\nError against the truth (average / mean of each particle's largest):\n"
        f"  fitted models      {fitted[0]:.2f} / {fitted[1]:.2f} Å\n"
        f"  unmoved reference  {unmoved[0]:.2f} / {unmoved[1]:.2f} Å\n"
        f"In a browser, open {report}\n"
        f"In ChimeraX, open {run / 'results' / 'trajectory.cxc'}"
    )
