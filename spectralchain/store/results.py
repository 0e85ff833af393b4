"""What plots and viewers read from a run."""

from __future__ import annotations

import csv
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.records import Known
from spectralchain.store.files import load_record, stream_rows
from spectralchain.store.folder import Stage, finished

MODEL, SOURCE = "model.npz", "source_model"
EMBEDDING, GIVEN_SPECTRUM = "embedding.npz", "given_embedding.npz"
CONFORMATIONS, RESULT, LOSSES, REFINED_POSES = "conformations.npz", "result.npz", "losses.csv", "refined_poses.star"
CONTENTS, UNMODELLED, LANDSCAPE = "contents.npz", "unmodelled.mrc", "landscape.npz"
NODES, PARTICLE_TABLE, ADJUSTMENTS = "nodes.npz", "particles.csv", "adjustments.npz"
KNOWN, CENSUS, POSES = "known.npz", "census.npz", "poses.npz"
WHOLE, MAIN_MOTION = 0, -1  # the subjects of cells that are no site
COMBINATIONS = ("neither", "only_second", "only_first", "both")  # in which two sites may have changed


@dataclass(frozen=True)
class _Eigenvalues:
    eigenvalues: np.ndarray  # (K,)


@dataclass(frozen=True)
class Spectrum:
    """The part of an embedding's file that needs no engine."""

    basis: _Eigenvalues
    values: np.ndarray  # (n, K), NaN rows for excluded particles


@dataclass(frozen=True)
class FitResult:
    """For n particles, m residues and q principal motions. Lengths are Å, in the frame of the map."""

    values: np.ndarray  # (n, K) the eigenvectors that the coefficients belong to
    preview: np.ndarray  # (K, m, 3): values times this is a close linear approximation of the traces
    places: np.ndarray  # (n, q) along the principal motions
    junk: np.ndarray  # (n,) bool
    held_out: np.ndarray  # (n,) bool
    motion: np.ndarray  # (m,) root-mean-square distance from the mean structure
    uncertainty: np.ndarray  # (m,) NaN without half-sets
    segment: np.ndarray  # (m,)
    chain_name: np.ndarray  # (m,)
    number: np.ndarray  # (m,)
    examples: np.ndarray  # (3, e, size, size): observed, the reference's and the fitted model's images
    example_rows: np.ndarray  # (e,)

    @property
    def sound_rows(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.values[:, 0]) & ~self.junk)

    def preview_of(self, values: np.ndarray) -> np.ndarray:
        """Traces (..., m, 3) for eigenvector values (..., K)."""
        return np.tensordot(values, self.preview, 1)


@dataclass(frozen=True)
class Contents:
    """What each of n particles holds, of m residues and j parts that come and go."""

    part: np.ndarray  # (m,) from 1; 0 for residues that every particle holds
    occupancy: np.ndarray  # (n, j) the probability that the particle holds the part; NaN if it is excluded
    vacant: np.ndarray  # (m,) bool: no particle shows these
    misfit: np.ndarray  # (m,) the density that is left over (+) or missing (-) there, with protein as 1
    misfit_limit: float  # what noise and small errors of the model stay below

    def of_residues(self, occupancy: np.ndarray) -> np.ndarray:
        """(..., m) for that of the parts (..., j)."""
        return np.insert(occupancy, 0, 1, -1)[..., self.part] * ~self.vacant

    def of_parts(self, parts: list[dict[str, Any]]) -> Contents:
        """As if every particle held all but the parts that summary.json lists, which are those in a focus."""
        columns = [part["part"] - 1 for part in parts]
        number = np.zeros(1 + self.occupancy.shape[1], int)
        number[np.array(columns, int) + 1] = np.arange(len(columns)) + 1
        return replace(self, part=number[self.part], occupancy=self.occupancy[:, columns])

    def per_residue(self, rows: np.ndarray) -> np.ndarray:
        """(rows, m) occupancies."""
        return self.of_residues(self.occupancy[rows])

    def mean_per_residue(self, rows: np.ndarray) -> np.ndarray:
        return self.of_residues(self.occupancy[rows].mean(0, dtype=float))


@dataclass(frozen=True)
class Landscape:
    """The distribution of n particles over c places, with their noise taken out, and its s distinct states."""

    places: np.ndarray  # (c, q) along the result's principal motions; none if nothing moves
    weights: np.ndarray  # (1 + replicates, c): the distribution, and those of bootstrap samples of the images
    state: np.ndarray  # (n,) from 1, by descending share; 0 for junk and excluded particles, or if there are no states
    shares: np.ndarray  # (s,)
    errors: np.ndarray  # (s,) standard errors
    doubt: float  # Å, root mean square, about a particle's place along the first motion


@dataclass(frozen=True)
class Cells:
    """What the images of n particles say of u cells. The cells of one subject exclude one another."""

    likelihoods: np.ndarray  # (n, u) float16; the largest of a subject's is 1
    subject: np.ndarray  # (u,) a site from 1, WHOLE for the populations, or MAIN_MOTION
    name: np.ndarray  # (u,) str, of a state
    place: np.ndarray  # (u,) Å, of a stretch of a continuous motion; NaN for a state

    @classmethod
    def none(cls, particles: int) -> Cells:
        return cls(np.zeros((particles, 0), np.float16), np.zeros(0, int), np.zeros(0, str), np.zeros(0))


@dataclass(frozen=True)
class Census:
    """The distribution as c candidates, and what it takes to count any group of the n particles."""

    values: np.ndarray  # (c, K) of the eigenvectors
    parts: np.ndarray  # (c, j) bool: those that each holds
    weights: np.ndarray  # (c,)
    state: np.ndarray  # (c,) from 1; 0 for one in no distinct state
    cells: Cells
    weight: np.ndarray  # (n,) how much each particle counts, which is nothing for junk
    image: np.ndarray  # (n,) equal for the rows of one image
    micrograph: np.ndarray  # (n,) the same for a micrograph or tomogram, or -1 if the file names none
    conditions: np.ndarray  # (n, 6) the defocus in µm, and the viewing axis's five products


@dataclass(frozen=True)
class Nodes:
    """v points that show how all the density moves, that which the model lacks included."""

    preview: np.ndarray  # (K, v, 3): a particle's values times this are their places, in the frame of the map
    weights: np.ndarray  # (v,) their density, with a residue as 1


@dataclass(frozen=True)
class Adjustments:
    """How the images of each of n particles differ from the rest through their group. The poses hold its frame."""

    gain: np.ndarray  # (n,) of the signal; negative in a stack of opposite contrast
    blur: np.ndarray  # (n,) Å², a B-factor
    scale: np.ndarray  # (n,) how many times larger the molecule is shown


@dataclass(frozen=True)
class Poses:
    """The refined ones of the n particles of a tilt series, in the frame that their tilts turn from."""

    rotations: np.ndarray  # (n, 3, 3)
    shifts: np.ndarray  # (n, 3) Å, from where the file has them


@dataclass(frozen=True)
class Loss:
    phase: str
    step: int
    training: float
    held_out: float


def read_spectrum(run: Path, stage: str = "embedding") -> Spectrum:
    """That of the embedding stage, or the copy of it that the "fit" stage keeps."""
    return load_record(finished(run, stage).folder / (GIVEN_SPECTRUM if stage == "fit" else EMBEDDING), Spectrum)


def read_result(run: Path) -> FitResult:
    return load_record(finished(run, "fit").folder / RESULT, FitResult)


def read_contents(run: Path) -> Contents:
    """Release 0.1.0 stored none, as it gave every particle every residue."""
    stage = finished(run, "fit")
    figures = stage.description["figures"]
    if "parts" in figures:
        return load_record(stage.folder / CONTENTS, Contents)
    count = sum(map(len, stream_rows(stage.folder / RESULT, "motion")))
    none = np.zeros((figures["particles"], 0), np.float32)
    return Contents(np.zeros(count, int), none, np.zeros(count, bool), np.full(count, np.nan), np.nan)


def read_landscape(run: Path) -> Landscape | None:
    """Fits of format 1 have none."""
    stage = finished(run, "fit")
    return load_record(stage.folder / LANDSCAPE, Landscape) if "populations" in stage.description["figures"] else None


def read_nodes(run: Path) -> Nodes | None:
    """Fits of format 1 kept none."""
    stage = finished(run, "fit")
    return load_record(stage.folder / NODES, Nodes) if NODES in stage.description.get("files", []) else None


def read_census(run: Path) -> Census | None:
    """Fits before release 0.5.0 kept none."""
    stage = finished(run, "fit")
    return load_record(stage.folder / CENSUS, Census) if CENSUS in stage.description.get("files", []) else None


def known_in(model: Stage, residues: int) -> Known:
    is_given = KNOWN in model.description.get("files", [])
    return load_record(model.folder / KNOWN, Known) if is_given else Known.none(residues)


def read_adjustments(stage: Stage) -> Adjustments:
    """Fits before release 0.5.0 made none."""
    if ADJUSTMENTS in stage.description.get("files", []):
        return load_record(stage.folder / ADJUSTMENTS, Adjustments)
    ones = np.ones(stage.description["figures"]["particles"])
    return Adjustments(ones, 0 * ones, ones)


def read_loss_file(path: Path) -> list[Loss]:
    try:
        rows = list(csv.reader(path.read_text().splitlines()))[1:]
    except FileNotFoundError:
        return []
    return [Loss(phase, int(step), float(training), float(held_out)) for phase, step, training, held_out in rows]


def read_losses(run: Path) -> list[Loss]:
    """Those of the fit that is under way, or else of the finished one."""
    stage = Stage(run, "fit")
    return read_loss_file(stage.draft / LOSSES) or read_loss_file(stage.folder / LOSSES)
