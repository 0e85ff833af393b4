"""The geometry of exported models, and what RELION makes of exported particles. Needs relion_reconstruct.

python benchmarks/exports.py CASE RUN
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

import spectralchain
from spectralchain.cli import main as command
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure


def atoms_in(path: Path) -> np.ndarray:
    return reference_of(read_structure(path), path).atoms


def geometry(case: Path, run: Path, folder: Path) -> None:
    reference, traces = atoms_in(case / "model.pdb"), spectralchain.traces(run)
    first, second = cKDTree(reference).query_pairs(1.9, output_type="ndarray").T
    spectralchain.export(run, folder / "models", select="0-99")
    models = np.array([reference, *map(atoms_in, (folder / "models").iterdir())])
    lengths = np.linalg.norm(models[:, first] - models[:, second], axis=2)
    closest = min(cKDTree(trace).query(trace, 2)[0][:, 1].min() for trace in traces)
    print(f"bonds differ by {np.sqrt(np.mean((lengths[1:] - lengths[0]) ** 2)):.4f} Å RMS; closest Cα {closest:.2f} Å")


def reconstruction(case: Path, star: Path, out: Path) -> tuple[np.ndarray, float]:
    flags = ["--i", str(star.resolve()), "--o", str(out), "--ctf", "--maxres", "6"]
    subprocess.run(["relion_reconstruct", *flags], cwd=case, check=True, capture_output=True)
    with mrcfile.open(out) as volume:
        return volume.data.copy(), float(volume.voxel_size.x)


def correlation(volume: np.ndarray, voxel: float, atoms: np.ndarray) -> float:
    edges = (np.arange(len(volume) + 1) - 0.5) * voxel
    density = ndimage.gaussian_filter(np.histogramdd(atoms[:, ::-1], [edges] * 3)[0], 3 / voxel)
    return float(np.corrcoef(density.ravel(), ndimage.gaussian_filter(volume, 2 / voxel).ravel())[0, 1])


def main(case: Path, run: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        geometry(case, run, folder)
        command(["states", str(run), f"--out={folder}"])
        ends = [atoms_in(folder / f"state_0{state}.pdb") for state in (1, 5)]
        for star in (folder / "state_01.star", folder / "state_05.star", run / "fit/refined_poses.star"):
            volume = reconstruction(case, star, folder / "map.mrc")
            first, last = (correlation(*volume, atoms) for atoms in ends)
            print(f"the map of {star.name} correlates by {first:.3f} with model 1 and {last:.3f} with model 5")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
