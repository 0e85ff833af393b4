"""What the maps and the relaxed models cost. docs/performance.md holds the results.

    python benchmarks/outputs.py maps|relaxation

`maps` compares with relion_reconstruct, if that is installed.
"""

from __future__ import annotations

import argparse
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from cases import BRIGHT
from measure import PROGRAM, copies_of_the_example, cost_of, run_arguments

import spectralchain

_MODELS = 24


def _fitted(folder: Path, **settings: Any) -> tuple[Path, Path]:
    data = spectralchain.simulate(folder / "data", **settings)
    cost_of([*PROGRAM, *run_arguments(data, folder / "run"), "--no-validation"])
    return data, folder / "run"


def maps(folder: Path) -> None:
    data, run = _fitted(folder / "usual", **BRIGHT["bright-kinase"].simulated)
    command = [*PROGRAM, "maps", str(run), f"--out={folder / 'maps'}"]
    cost_of([*command, "--bin=4"])  # compiles the kernels
    print(f"all maps: {cost_of(command)}; on one thread: {cost_of([*command, '--threads=1'])}", flush=True)
    if shutil.which("relion_reconstruct"):
        flags = ["--i", "particles.star", "--o", str(folder / "relion.mrc"), "--ctf"]
        print(f"one map by relion_reconstruct: {cost_of(['relion_reconstruct', *flags], data)}", flush=True)
    for count in (1000, 3000):
        run = _fitted(folder / str(count), count=count, box=256, pixel_size=0.6, snr=0.01)[1]
        print(f"{count} images of 256 pixels: {cost_of([*PROGRAM, 'maps', str(run), f'--out={run}-maps'])}", flush=True)


def relaxation(folder: Path) -> None:
    for copies in (1, 4):
        model = copies_of_the_example(folder, copies)
        run, spans = _fitted(folder / str(copies), model=model, count=2000, snr=0.1)[1], []
        for relax in (True, False, True):  # the first also loads the kernels
            start = time.perf_counter(), time.process_time()
            spectralchain.export(run, folder / "models", select=f"0-{_MODELS - 1}", relax=relax)
            spans.append((time.perf_counter() - start[0], time.process_time() - start[1]))
        (_, unrelaxed), (wall, cores) = spans[1:]
        each = (cores - unrelaxed) / _MODELS
        print(f"{214 * copies} residues: {each:.2f} s of one core for a model, with {cores / wall:.1f} cores busy")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=("maps", "relaxation"))
    with tempfile.TemporaryDirectory() as folder:
        {"maps": maps, "relaxation": relaxation}[parser.parse_args().name](Path(folder))


if __name__ == "__main__":
    main()
