"""Running the command line as users do, and measuring it from outside."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import gemmi
import numpy as np
from baseline import baseline_seconds

import spectralchain
from spectralchain.scenarios import with_copies
from spectralchain.simulation import EXAMPLE, errors_against

PROGRAM = [sys.executable, "-m", "spectralchain"]


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float  # peak resident memory of the process that was started

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.1f} GB"

    def cells(self, baseline: float) -> list[str]:
        times = baseline / self.seconds
        ratio = f"B/{times:.{int(times < 10)}f}" if times > 1 else f"{1 / times:.1f} B"
        return [f"{self.seconds:.0f} s, {ratio}", f"{self.gigabytes:.1f}"]

    def against(self, baseline: float) -> str:
        return "{}, {} GB".format(*self.cells(baseline))


def cost_of(command: list[str], folder: Path | None = None) -> Cost:
    """The peak is read from /proc, because getrusage would count this process's own memory from before the exec."""
    start, process, peak = time.perf_counter(), subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL), 0
    while process.poll() is None:
        with suppress(OSError, TypeError):
            peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
        time.sleep(0.03)
    if process.returncode:
        raise SystemExit(f"Failed: {' '.join(command)}")
    return Cost(time.perf_counter() - start, peak * 1024 / 1e9)


def announced_baseline() -> float:
    baseline = baseline_seconds()
    print(f"B = {baseline:.0f} s\n", flush=True)
    return baseline


def run_arguments(case: Path, out: Path, latents: bool = True) -> list[str]:
    model = next(case.glob("model.*")).name
    files = {"model": model, "particles": "particles.star", "map": "map.mrc", "latents": "latents.npy" * latents}
    return ["run", *(f"--{flag}={case / name}" for flag, name in files.items() if name), f"--out={out}"]


def warm_up() -> None:
    """Compile the kernels, which only the first run after an installation does."""
    with tempfile.TemporaryDirectory() as folder:
        data = spectralchain.simulate(Path(folder, "data"), count=600, snr=0.2)
        cost_of([*PROGRAM, *run_arguments(data, Path(folder, "run"), latents=False)])


def copies_of_the_example(folder: Path, count: int) -> Path:
    """A file of so many copies of adenylate kinase in a block, as chains that open together."""
    example, copies, side = gemmi.read_structure(str(EXAMPLE)), gemmi.Structure(), int(np.ceil(count ** (1 / 3)))
    for model in example:
        single = gemmi.Structure()
        single.add_model(model)
        whole = with_copies(single, count)[0]
        for chain, place in zip(whole, np.ndindex(side, side, side)):
            for atom in (atom for residue in chain for atom in residue):
                atom.pos += gemmi.Position(*48.0 * np.array(place))
        copies.add_model(whole)
    copies.write_pdb(str(folder / "copies.pdb"))
    return folder / "copies.pdb"


def sample_of(case: Path, run: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up to about 5000 rows, with their true and fitted traces."""
    with np.load(case / "truth.npz") as truth:
        rows = np.arange(len(truth["state"]))[:: max(1, len(truth["state"]) // 5000)]
        true = truth["trace"].astype(np.float32)[truth["state"][rows]]
    return rows, true, spectralchain.traces(run, ",".join(map(str, rows)))


def errors_of(case: Path, run: Path) -> str:
    return "{:.2f} / {:.2f} Å".format(*errors_against(*sample_of(case, run)[1:]))
