"""Running the command line as users do, and measuring it from outside."""

from __future__ import annotations

import re
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import spectralchain
from spectralchain.simulation import errors_against

PROGRAM = [sys.executable, "-m", "spectralchain"]


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float  # peak resident memory of the process that was started

    def against(self, baseline: float) -> str:
        ratio = f"B/{baseline / self.seconds:.1f}" if self.seconds < baseline else f"{self.seconds / baseline:.2f} B"
        return f"{self.seconds:.1f} s = {ratio}, {self.gigabytes:.2f} GB"


def cost_of(command: list[str]) -> Cost:
    """The peak is read from /proc, because getrusage would count this process's own memory from before the exec."""
    start, process, peak = time.perf_counter(), subprocess.Popen(command, stdout=subprocess.DEVNULL), 0
    while process.poll() is None:
        with suppress(OSError, TypeError):
            peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
        time.sleep(0.03)
    if process.returncode:
        raise SystemExit(f"Failed: {' '.join(command)}")
    return Cost(time.perf_counter() - start, peak * 1024 / 1e9)


def baseline_seconds(script: Path) -> float:
    """B: what the script prints, now, as the time of the paper's fit computed literally."""
    baseline = float(subprocess.run([sys.executable, str(script)], capture_output=True, check=True).stdout)
    print(f"B = {baseline:.0f} s")
    return baseline


def run_arguments(case: Path, out: Path, latents: str = "latents.npy") -> list[str]:
    """`latents` is a path, absolute or within the case, or empty for the product's own."""
    files = {"model": "model.pdb", "particles": "particles.star", "map": "map.mrc", "latents": latents}
    return ["run", *(f"--{flag}={case / name}" for flag, name in files.items() if name), f"--out={out}"]


def sample_of(case: Path, run: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up to about 5000 rows that are not junk, with their true and fitted traces."""
    with np.load(case / "truth.npz") as truth:
        rows = np.flatnonzero(~truth["junk"]) if "junk" in truth else np.arange(len(truth["state"]))
        rows = rows[:: max(1, len(rows) // 5000)]
        true = truth["trace"].astype(np.float32)[truth["state"][rows]]
    return rows, true, spectralchain.traces(run, ",".join(map(str, rows)))


def errors_of(case: Path, run: Path) -> str:
    return "{:.2f} / {:.2f} Å".format(*errors_against(*sample_of(case, run)[1:]))
