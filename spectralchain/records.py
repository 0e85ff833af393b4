"""What the readers return: plain arrays in the conventions of docs/conventions.md (Å, radians, RELION's signs)."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

# What was done to an image's CTF before it was stored.
CTF_UNTOUCHED, CTF_PHASE_FLIPPED, CTF_PREMULTIPLIED = 0, 1, 2


def taken(record: Any, rows: np.ndarray) -> Any:
    """A record with these rows of each of its arrays."""
    arrays = {item.name: getattr(record, item.name) for item in fields(record)}
    return replace(record, **{name: each[rows] for name, each in arrays.items() if isinstance(each, np.ndarray)})


@dataclass(frozen=True)
class OpticsGroup:
    """What the particles of one optics group share beyond their CTF, in RELION's terms."""

    name: str = "opticsGroup1"
    beam_tilt: tuple[float, ...] = (0.0, 0.0)  # mrad
    odd_zernike: tuple[float, ...] = ()
    even_zernike: tuple[float, ...] = ()
    micrograph_pixel: float = 0.0  # Å, of the detector; 0 if it is not known
    mtf_file: str = ""
    mtf: tuple[tuple[float, ...], ...] = ()  # frequencies in 1/Å and values, once that file has been read


@dataclass(frozen=True)
class Optics:
    """The microscope's transfer for each of n particles. Arrays are (n,) unless stated."""

    defocus: np.ndarray  # (n, 2): U and V in Å, positive for underfocus
    defocus_angle: np.ndarray
    phase_shift: np.ndarray
    voltage_kv: np.ndarray
    spherical_aberration_mm: np.ndarray
    amplitude_contrast: np.ndarray
    bfactor: np.ndarray  # Å²
    scale: np.ndarray
    magnification: np.ndarray  # (n, 2, 2)
    treatment: np.ndarray  # one of the CTF_ constants
    group: np.ndarray | None = None  # index into `groups`; all have the first if there is none
    groups: tuple[OpticsGroup, ...] = (OpticsGroup(),)

    @property
    def group_numbers(self) -> np.ndarray:
        return np.zeros(len(self.defocus), int) if self.group is None else self.group

    @property
    def wavelength(self) -> np.ndarray:
        """Å."""
        volts = self.voltage_kv * 1e3
        return 12.2643247 / np.sqrt(volts * (1 + 0.978466e-6 * volts))


@dataclass(frozen=True)
class Picks:
    """Where n particles were picked."""

    micrographs: list[str]
    micrograph: np.ndarray  # (n,) index into those
    place: np.ndarray  # (n, 2) x and y in the micrograph's pixels, or NaN
    filament: np.ndarray  # (n,) a number within the micrograph, or -1


def dose_rate(squares: Any) -> Any:
    """By how much the logarithm of a signal falls for each electron on an Å², at squared frequencies in 1/Å².

    The curve is that of Grant and Grigorieff (2015), which RELION and Warp weight by.
    """
    return 0.5 / (0.245 * (squares + 1e-12) ** -0.8325 + 2.81)


@dataclass(frozen=True)
class Located:
    """Where n particles lie in their tomograms. What the file does not say is NaN."""

    names: np.ndarray  # (n,) str
    frames: np.ndarray  # (n, 3, 3) from the frame of the file's angles and origins to the tomogram's
    origins: np.ndarray  # (n, 3) Å, as the file has them
    places: np.ndarray  # (n, 3) Å from the tomogram's corner


@dataclass(frozen=True)
class Tilts:
    """The N images of particles that each have several, particle by particle. Arrays are (N,) unless stated."""

    source: Path  # the file that has the particles' rows
    tomograms: Path | None  # none if that file has a row for each image
    located: Located
    owner: np.ndarray  # the particle, ascending
    row: np.ndarray  # of the source
    turns: np.ndarray  # (N, 3, 3): an image's rotation is this times its particle's
    shifts: np.ndarray  # (N, 2) Å, with the particle's own at zero
    optics: Optics
    stack: np.ndarray
    image: np.ndarray
    dose: np.ndarray  # electrons on an Å² before the image
    weighted_dose: np.ndarray  # the same if the stated signal fades by `dose_rate`, and else 0
    is_masked: bool = False  # by a circle that touches the box

    def only(self, images: np.ndarray) -> Tilts:
        return replace(taken(self, images), optics=taken(self.optics, images))

    def take(self, rows: np.ndarray) -> Tilts:
        """For some of the particles."""
        first = np.searchsorted(self.owner, np.arange(len(self.located.names) + 1))
        owner = np.repeat(np.arange(len(rows)), np.diff(first)[rows])
        return replace(self.only(images_within(first, rows)), owner=owner, located=taken(self.located, rows))


def images_within(first: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of some particles, one's after another's. `first` (n + 1,) is where each particle's start."""
    counts = first[rows + 1] - first[rows]
    return np.repeat(first[rows] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


@dataclass(frozen=True)
class Particles:
    """The n particles of a file, which are its rows unless `tilts` says otherwise.

    A value that the file lacks is NaN, and `problems` says so.
    """

    path: Path
    rotations: np.ndarray  # (n, 3, 3): RELION's matrix
    shifts: np.ndarray  # (n, 2): RELION's origin in Å
    optics: Optics
    pixel_size: np.ndarray  # (n,) Å
    box: np.ndarray  # (n,) pixels, 0 where unknown
    stacks: list[str]  # distinct image files
    stack: np.ndarray  # (n,) index into `stacks`
    image: np.ndarray  # (n,) 0-based place in that stack
    half: np.ndarray | None = None  # (n,) 0 or 1: the refinement's own split
    uid: np.ndarray | None = None  # (n,) uint64, cryoSPARC only
    companions: list[Path] = field(default_factory=list)  # other files that were read: a passthrough
    problems: list[str] = field(default_factory=list)  # sentences; each would stop a run
    notes: list[str] = field(default_factory=list)
    copies: int = 1  # rows here for each of the file's, after an expansion by symmetry
    classes: np.ndarray | None = None  # (n,) the number of each one's 3D class, from 1
    picks: Picks | None = None
    files: tuple[str, ...] = ()  # that it was joined from
    tilts: Tilts | None = None  # then a particle has the optics and the image of its first tilt

    def __len__(self) -> int:
        return len(self.image)

    @property
    def odd_pixels(self) -> np.ndarray:
        """(n,) the pixel size of an image with an odd box, and 0 for the others."""
        return self.box % 2 * self.pixel_size

    def take(self, rows: np.ndarray) -> Particles:
        picks, tilts = self.picks and taken(self.picks, rows), self.tilts and self.tilts.take(rows)
        return replace(taken(self, rows), optics=taken(self.optics, rows), picks=picks, tilts=tilts)

    @property
    def owner(self) -> np.ndarray:
        """(N,) the particle of each image."""
        return np.arange(len(self)) if self.tilts is None else self.tilts.owner

    @property
    def images_each(self) -> float:
        return len(self.owner) / len(self)

    def by_image(self) -> Particles:
        """With each image as a particle of its own."""
        if (tilts := self.tilts) is None:
            return self
        each = replace(self, tilts=None).take(tilts.owner)
        return replace(
            each, rotations=tilts.turns @ each.rotations, optics=tilts.optics, stack=tilts.stack, image=tilts.image,
            shifts=tilts.shifts + (tilts.turns[:, :2, :2] @ each.shifts[..., None])[..., 0],
        )  # fmt: skip

    def image_ids(self) -> np.ndarray:
        """(n,) numbers from 0 that are equal for rows of the same image, as after symmetry expansion."""
        _, first, ids = np.unique(self.stack * (self.image.max() + 1) + self.image, True, True)
        # Numbered by first appearance, so that how the stacks are named or packed makes no difference.
        return np.argsort(np.argsort(first))[ids]


@dataclass(frozen=True)
class Latents:
    """Latent coordinates as a file holds them. A row of NaN marks an excluded particle."""

    path: Path
    values: np.ndarray  # (rows, dimension)
    rows: np.ndarray | None = None  # (rows,) 0-based particle of each row, if a selection was made
    uid: np.ndarray | None = None  # (rows,) uint64
    images: list[tuple[str, int]] | None = None  # each row's stack and 0-based image, if the file names them
    may_stop_early: bool = False  # RECOVAR leaves out the excluded particles at the end
    names: list[str] | None = None  # of the particles of a tilt series, if the program lists them


@dataclass(frozen=True)
class Reference:
    """An atomic model of m polymer residues and a atoms. The trace is Cα, or C1' for nucleotides."""

    trace: np.ndarray  # (m, 3)
    segment: np.ndarray  # (m,) ascending number of the unbroken stretch
    nucleic: np.ndarray  # (m,) bool
    chain_name: np.ndarray  # (m,) str
    number: np.ndarray  # (m,) the author's residue number
    insertion: np.ndarray  # (m,) str
    residue_name: np.ndarray  # (m,) str
    atoms: np.ndarray  # (a, 3), in file order
    atom_name: np.ndarray  # (a,) str
    carrier: np.ndarray  # (a,) the polymer residue that the atom belongs to or rides with
    unit: np.ndarray  # (a,) its own residue: the carrier for polymer atoms, m and up for ligands
    is_trace: np.ndarray  # (a,) bool
    electrons: np.ndarray  # (a,) scattering weight: 0 for hydrogen, water and further alternate locations

    def label(self, residue: int) -> str:
        return f"{self.chain_name[residue]}:{self.number[residue]}{self.insertion[residue]}"


@dataclass(frozen=True)
class Known:
    """k other conformations of a reference of m residues, laid on its core."""

    names: np.ndarray  # (k,) str
    traces: np.ndarray  # (k, m, 3), with NaN for the residues that one lacks
    poses: np.ndarray  # (k, m, 3, 4): what takes each residue of the reference there

    @classmethod
    def none(cls, residues: int) -> Known:
        return cls(np.zeros(0, str), np.zeros((0, residues, 3)), np.zeros((0, residues, 3, 4)))

    def moves_of(self, points: np.ndarray, residue: np.ndarray) -> np.ndarray:
        """(k, p, 3) for points (p, 3) that ride on these residues (p,) of the reference."""
        return np.einsum("kpij,pj->kpi", self.poses[:, residue], np.insert(points, 3, 1, 1)) - points


@dataclass(frozen=True)
class MapFrame:
    """Where a consensus map lies in the coordinates that viewers use."""

    centre: np.ndarray  # (3,) Å: the point that poses rotate about
    voxel_size: float
    shape: tuple[int, ...]  # voxels along x, y and z
    ignores_origin: bool = False  # whether it lies by its start indices, although it has an origin
