"""Tables 1 and 2: Cα Gaussians of 3 Å, white noise, and noisy low-resolution volumes as latents."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.common import Options, densities, held_out_errors
from experiments.molecules import adenylate_kinase, held_at, stand_in
from spectralchain.readers.relion import star_blocks
from spectralchain.readers.star import star_text
from spectralchain.simulation import Specimen, errors_against, random_particles, write_stack

BOX, WIDTH = 64, 3.0


@dataclass(frozen=True)
class Row:
    snr: float
    latent_variance: float
    voxels: int
    paper: tuple[float, float]  # its average and maximum error


TABLE_1 = [Row(0.0559, 0.5, 16, (2.43, 6.49)), Row(0.0545, 1, 16, (2.49, 6.71)),
           Row(0.0135, 0.5, 16, (2.48, 6.53)), Row(0.0136, 1, 16, (2.47, 6.65))]  # fmt: skip
TABLE_2 = [Row(0.0746, 0.5, 16, (3.13, 14.61)), Row(0.0786, 0.5, 32, (3.10, 14.53)),
           Row(0.0783, 1, 32, (3.13, 15.75)), Row(0.019, 0.5, 16, (3.32, 15.62))]  # fmt: skip


def _write_data(folder: Path, frames: np.ndarray, row: Row, count: int, rng: np.random.Generator) -> None:
    pixel = round(2.1 * np.linalg.norm(frames, axis=2).max() / BOX, 2)
    particles, state = random_particles(count, BOX, pixel, rng), rng.integers(len(frames), size=count)
    defocus = np.repeat(rng.choice(np.linspace(15e3, 25e3, 5), (count, 1)), 2, 1)
    optics = replace(
        particles.optics, defocus=defocus, voltage_kv=np.full(count, 200.0), spherical_aberration_mm=np.full(count, 2.0)
    )
    particles = replace(particles, shifts=np.zeros((count, 2)), optics=optics)
    write_stack(
        folder / "particles.mrcs", Specimen(frames, np.ones(frames.shape[1]), WIDTH), state, particles, row.snr, rng
    )
    (folder / "particles.star").write_text(star_text(star_blocks(particles)))
    latents = densities(frames, np.abs(frames).max(), row.voxels, WIDTH)[state]
    latents += np.float32(np.sqrt(row.latent_variance)) * rng.standard_normal(latents.shape, np.float32)
    np.save(folder / "latents.npy", latents)
    traces = frames + BOX // 2 * pixel
    np.savez(folder / "truth.npz", trace=traces, state=state)
    line = "ATOM  {0:5d}  CA  ALA A{0:4d}    {1:8.3f}{2:8.3f}{3:8.3f}  1.00  0.00           C\n"
    (folder / "model.pdb").write_text("".join(line.format(number, *point) for number, point in enumerate(traces[0], 1)))


def _draw(path: Path, title: str, results: dict[str, Any]) -> None:
    figure, rows = Figure((8, 3.2), layout="constrained"), results["rows"]
    for which, axes in enumerate(figure.subplots(1, 2)):
        for place, (name, colour) in enumerate((("paper", "grey"), ("sgd", "#d9730d"), ("defaults", "#1f6fb2"))):
            axes.bar(np.arange(len(rows)) + 0.73 + 0.27 * place, [row[name][which] for row in rows], 0.27, color=colour)
        axes.set(xlabel="Row", ylabel=f"{('Average', 'Maximum')[which]} error (Å)", xticks=np.arange(len(rows)) + 1)
    figure.legend(["the paper", "our plain SGD", "our defaults"], loc="outside lower center", ncols=3)
    figure.suptitle(title)
    figure.savefig(path, dpi=80)


def _run_table(
    options: Options, title: str, frames: np.ndarray, anchor: int, table: list[Row], epochs: int
) -> dict[str, Any]:
    frames, rng = held_at(frames, anchor - 1), np.random.default_rng(options.seed)
    results: dict[str, Any] = {"unmoved_reference": np.round(errors_against(frames, frames[0]), 2).tolist(), "rows": []}
    print(f"{title}. The unmoved reference scores {results['unmoved_reference']}.")
    sgd = {"optimiser": "sgd", "eigenvectors": 10, "anchor": f"A:{anchor}", "epochs": 10 if options.small else epochs}
    for row in table[:1] if options.small else table:
        _write_data(options.scratch, frames, row, 1000 if options.small else 4000, rng)
        ours = held_out_errors(options.scratch, options, validation=not options.small)
        results["rows"].append({**vars(row), "sgd": held_out_errors(options.scratch, options, **sgd), "defaults": ours})
        print(results["rows"][-1])
    if options.figure:
        _draw(options.figure, title, results)
    return results


def run_adk(options: Options) -> dict[str, Any]:
    return _run_table(options, "Table 1: adenylate kinase", adenylate_kinase(), 112, TABLE_1, 30)


def run_large(options: Options) -> dict[str, Any]:
    return _run_table(options, "Table 2: a synthetic stand-in for the paper's nsp13", stand_in(), 222, TABLE_2, 20)
