"""What size of change images at a real signal can show. A piece of a molecule shifts in half of the particles.

python benchmarks/detection.py limits
python benchmarks/detection.py runs [KDA,MOVING_KDA,PARTICLES,ANGSTROMS...]
"""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import gemmi
import numpy as np
from measure import PROGRAM, cost_of, run_arguments, sample_of
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.imaging.scores import least_signal
from spectralchain.scenarios import with_copies
from spectralchain.simulation import EXAMPLE, Specimen, noisy_images, random_particles
from spectralchain.store.folder import read_summary

_COPY_KDA, _SPACING = 23.6, 42.0  # adenylate kinase, and the Å at which its copies touch
_PIXEL, _POSE_ERROR = 3.0, 2.0  # Å and degrees
_VIEWS, _NUDGE = 100, 0.2  # and Å, for the derivatives
_APART = 3.3  # standard deviations between two states, at which 95% of the particles are called right
SPECIMENS = ((100, 6), (100, 25), (300, 6), (300, 25), (300, 100), (1000, 25), (1000, 250))
COUNTS = (5000, 20_000, 100_000, 1_000_000)
RUNS = ("100,25,5000,1.8", "100,25,5000,3.6", "100,25,20000,2.4", "300,100,5000,2", "300,6,5000,6")


@dataclass(frozen=True)
class Molecule:
    structure: gemmi.Structure
    atoms: np.ndarray  # (a, 3) Å about their middle
    shift: np.ndarray  # (a, 3): a unit vector for the atoms that move, and zero for the others


def molecule_of(mass: float, moving: float) -> Molecule:
    """A ball of turned copies of the example. The residues that lie furthest along x move along y. Masses are kDa."""
    count, example = round(mass / _COPY_KDA), gemmi.read_structure(str(EXAMPLE))
    example.remove_hydrogens()
    one = np.array([site.atom.pos.tolist() for site in example[0].all()])
    places = np.array(list(np.ndindex(6, 6, 6))) - [2.4, 2.3, 2.1]
    places = _SPACING * places[np.argsort(np.linalg.norm(places, axis=1))[:count]]
    places = places[np.argsort(-places @ [1, 0.01, 0.001])]
    turns = Rotation.random(count, 0).as_matrix()
    atoms = ((one - one.mean(0)) @ turns + (places - places.mean(0))[:, None]).reshape(-1, 3)
    moves = np.arange(len(atoms)) < round(moving / _COPY_KDA) * len(one)
    if not moves.any():  # the outermost part of one copy
        moves[np.argsort(-atoms[: len(one), 0])[: int(len(one) * moving / _COPY_KDA)]] = True
    return Molecule(with_copies(example, count), atoms, moves[:, None] * np.array([0, 1.0, 0]))


def precision_of(molecule: Molecule) -> float:
    """Å: the Cramér-Rao bound on one image's estimate of the shift, with the contrast free and the pose in doubt."""
    atoms, radius = molecule.atoms, np.linalg.norm(molecule.atoms, axis=1).max()
    particles = random_particles(_VIEWS, 8 * int(np.ceil(radius / _PIXEL / 3)), _PIXEL, np.random.default_rng(0))
    optics = replace(particles.optics, defocus=np.full((_VIEWS, 2), 15e3))  # one CTF gives one spectrum of noise
    electrons = np.array([site.atom.element.atomic_number for site in molecule.structure[0].all()], float)

    def spectra(points: np.ndarray, contrast: float = 1.0) -> np.ndarray:
        """Always with the same noise, which a difference takes out."""
        specimen, state = Specimen(points[None], contrast * electrons, None), np.zeros(_VIEWS, int)
        batches = noisy_images(specimen, state, replace(particles, optics=optics), 1, np.random.default_rng(1))
        return np.fft.fft2(np.concatenate(list(batches))).reshape(_VIEWS, -1)

    noise, still = spectra(atoms, 0), spectra(atoms)
    turns = [np.cross(axis, atoms) * np.radians(_POSE_ERROR) for axis in np.eye(3)]
    fields = [molecule.shift, *turns, *(np.eye(3)[:, None] * _POSE_ERROR / 3)]
    slopes = [(spectra(atoms + _NUDGE * field) - still) / _NUDGE for field in fields]
    whitened = np.stack([*slopes, still - noise], 1) / np.sqrt(np.mean(np.abs(noise) ** 2, 0))
    information = (whitened @ whitened.conj().swapaxes(1, 2)).real + np.diag([1e-6, *[1] * 6, 0])
    return float(np.mean(1 / np.linalg.inv(information)[:, 0, 0]) ** -0.5)


def limits() -> None:
    columns = ["Molecule, kDa", "Of which moves", "To sort single particles", *(f"{each:,}" for each in COUNTS)]
    print(f"| {' | '.join(columns)} |", "|---" * len(columns) + "|", sep="\n")
    for mass, moving in SPECIMENS:
        precision = precision_of(molecule_of(mass, moving))
        # Two equal states have a quarter of their squared distance as their variance.
        sizes = [_APART * precision, *(2 * precision * np.sqrt(least_signal(count)) for count in COUNTS)]
        print(f"| {mass:,} | {moving} | {' | '.join(f'{size:.1f}' for size in sizes)} |", flush=True)


def _write_states(molecule: Molecule, distance: float, path: Path) -> Path:
    both = gemmi.Structure()
    for atoms in (molecule.atoms, molecule.atoms + distance * molecule.shift):
        model = molecule.structure[0].clone()
        for site, position in zip(model.all(), atoms):
            site.atom.pos = gemmi.Position(*position)
        both.add_model(model)
    both.renumber_models()
    both.make_mmcif_document().write_file(str(path))
    return path


def run_row(mass: float, moving: float, count: float, distance: float) -> str:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model = _write_states(molecule_of(mass, moving), distance, folder / "states.cif")
        settings = {"count": int(count), "signal": "real", "pixel_size": _PIXEL, "pose_error": _POSE_ERROR}
        data = spectralchain.simulate(folder / "data", model=model, **settings)
        cost_of([*PROGRAM, *run_arguments(data, folder / "run", latents=False)])
        summary, (_, true, fitted) = read_summary(folder / "run"), sample_of(data, folder / "run")
    moves = true.var(0).sum(1) > 1e-3
    error = np.linalg.norm(fitted - true, axis=2)[:, moves].mean()
    found = "Motion" if summary["motion_detected"] else "Nothing"
    return f"| {mass:,g} | {moving:g} | {count:,.0f} | {distance:g} | {found} | {error:.2f} | {distance / 2:.2f} |"


def runs(cases: list[str]) -> None:
    print(
        "| Molecule, kDa | Of which moves | Particles | Shift | It finds | Error | If still |",
        "|---" * 7 + "|",
        sep="\n",
    )
    for case in cases:
        print(run_row(*map(float, case.split(","))), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=("limits", "runs"))
    parser.add_argument("cases", nargs="*", default=RUNS, help="Of whole runs. Default: those of the manual.")
    arguments = parser.parse_args()
    if arguments.table == "limits":
        limits()
    else:
        runs(arguments.cases)


if __name__ == "__main__":
    main()
