"""Every setting, with its default and help text.

The command line, the Python API and the Scipion forms are all built from these records.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, get_type_hints

from spectralchain.errors import InputError


@dataclass(frozen=True)
class Description:
    """How a setting is shown to users, and the values that it admits."""

    label: str
    help: str
    advanced: bool = True
    choices: tuple[str, ...] = ()
    least: float = 0
    most: float = math.inf
    kind: type = str
    joins: bool = False  # whether a flag that is given several times adds up, as a list with ";"


def setting(default: Any, label: str, help: str, **details: Any) -> Any:
    details.setdefault("kind", type(default))
    return field(default=default, metadata={"description": Description(label, help, **details)})


def describe(group: type[Settings]) -> list[tuple[str, Any, Description]]:
    """The name, default and description of each setting in a group."""
    return [(item.name, item.default, item.metadata["description"]) for item in fields(group)]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Settings:
    """A group of settings, checked when it is made."""

    def __post_init__(self) -> None:
        for name, default, about in describe(type(self)):
            value = getattr(self, name)
            if value is None and default is None:
                continue
            if about.choices and value not in about.choices:
                raise InputError(f"{about.label} ({flag(name)}) is {value!r}. Use one of: {', '.join(about.choices)}.")
            if about.kind in (int, float) and not (math.isfinite(value) and about.least <= value <= about.most):
                limits = f"at least {about.least:g}" + (
                    f" and at most {about.most:,.10g}" if about.most < math.inf else ""
                )
                raise InputError(f"{about.label} ({flag(name)}) is {value}. Give a number of {limits}.")


@dataclass(frozen=True)
class ModelSettings(Settings):
    """Which part of the reference is used, and what may move."""

    chains: str = setting("", "Chains", "Chains to keep, such as A,B. Empty keeps them all.", advanced=False)
    anchor: str = setting(
        "", "Anchor",
        "Residues from which their segments are built outward, such as A:112. "
        "Empty picks one in the core of each segment.",
    )  # fmt: skip
    rigid: str = setting(
        "", "Rigid regions",
        "Residue ranges that have the same shape in every particle, such as A:10-40,B.", advanced=False,
    )  # fmt: skip
    flexible: str = setting(
        "", "Flexible regions",
        "If given, only these residue ranges change shape between particles, such as A:115-160.", advanced=False,
    )  # fmt: skip
    limit: str = setting(
        "", "Fewer eigenvectors",
        "Residue ranges that use only the first few eigenvectors, the constant included, such as A:10-40=3.",
    )  # fmt: skip
    rigid_secondary: bool = setting(
        False, "Rigid helices and strands",
        "Give helices and strands, found from the C-alpha geometry, the same shape in every particle.",
    )  # fmt: skip
    assembly: bool = setting(
        False, "Build the assembly",
        "Build the copies that the model's file gives only as operators: its first biological assembly, or its NCS.",
    )  # fmt: skip


@dataclass(frozen=True)
class ParticleSettings(Settings):
    """What the particle file does not say, or says wrongly."""

    data_dir: str = setting("", "Data folder", "The folder that the image paths in the particle file start from.")
    pixel_size: float | None = setting(
        None, "Pixel size", "Pixel size of the stored images in angstroms. Replaces the file's.", kind=float, least=0.05
    )
    voltage: float | None = setting(
        None, "Voltage", "Accelerating voltage in kV. Replaces the file's.", kind=float, least=20, most=3000
    )
    spherical_aberration: float | None = setting(
        None, "Spherical aberration", "Spherical aberration in mm. Replaces the file's.", kind=float, most=20
    )
    amplitude_contrast: float | None = setting(
        None, "Amplitude contrast", "Amplitude contrast as a fraction. Replaces the file's.", kind=float, most=1
    )
    symmetry: str = setting(
        "", "Symmetry",
        "The point group that the refinement imposed, such as C3, D2, T, O or I, on RELION's axes. "
        "Each image is then used once for each operator.", advanced=False,
    )  # fmt: skip


@dataclass(frozen=True)
class EmbedSettings(Settings):
    """How latents become eigenvectors."""

    eigenvectors: int = setting(
        16, "Eigenvectors",
        "How many eigenvectors to offer the fit, the constant included. "
        "The fit shrinks those that the images do not support. Without latents, a small set starts with fewer.",
        advanced=False, least=2, most=64,
    )  # fmt: skip
    graph: str = setting(
        "gaussian", "Graph weights", "Gaussian weights, or symmetric k-nearest-neighbour weights.",
        choices=("gaussian", "knn"),
    )  # fmt: skip
    bandwidth: float | None = setting(
        None, "Bandwidth", "Width of the Gaussian weights in the latents' units. Empty takes it from their spread.",
        kind=float, least=1e-12,
    )  # fmt: skip
    neighbours: int = setting(100, "Neighbours", "Neighbours of each particle in the knn graph.", least=2, most=1000)
    landmarks: int = setting(
        2000, "Landmarks",
        "The most particles in the graph itself. The eigenvectors are extended to the rest (Nystrom).",
        least=100, most=20_000,
    )  # fmt: skip
    own_embedding: str = setting(
        "both", "Own embedding",
        "How to estimate latents when none are given: from the model's soft elastic modes, from volumes along which "
        "the images vary, as in the paper, or from both.", choices=("modes", "volumes", "both"),
    )  # fmt: skip


@dataclass(frozen=True)
class ImageSettings(Settings):
    """How the images are read and checked."""

    resolution: float | None = setting(
        None, "Resolution limit",
        "Finest detail used, in angstroms. Empty takes it from the model and the pixel size.", kind=float, least=3,
        most=100,
    )  # fmt: skip
    contrast: str = setting(
        "auto", "Particle contrast", "Whether particles are bright or dark. Auto measures it against the model.",
        choices=("auto", "bright", "dark"),
    )  # fmt: skip
    phase_flipped: str = setting(
        "auto", "Phase-flipped images",
        "Whether the images were phase-flipped. Auto believes a mark in the particle file, and else measures it.",
        choices=("auto", "yes", "no"),
    )  # fmt: skip
    match_check: bool = setting(
        True, "Check the model against the images",
        "Stop if the model seems to have the wrong frame, hand or pixel size, or the images the wrong poses or CTF.",
    )  # fmt: skip


@dataclass(frozen=True)
class FitSettings(Settings):
    """How the coefficients are fitted to the images."""

    validation: bool = setting(
        True, "Validate on half-sets",
        "Fit two half-sets independently, for a verdict on the motion and an uncertainty per residue.", advanced=False,
    )  # fmt: skip
    refine_poses: bool = setting(
        True, "Refine poses", "Adjust each particle's rotation and shift, as far as its image supports.", advanced=False
    )
    refine_latents: bool = setting(
        True, "Refine latents", "Re-estimate each particle's place along the fitted motions from its own image."
    )
    optimiser: str = setting(
        "lbfgs", "Optimiser",
        "lbfgs uses priors and stops by itself. sgd is the paper's plain stochastic gradient descent, "
        "with no priors, refinement or validation.", choices=("lbfgs", "sgd"),
    )  # fmt: skip
    epochs: int = setting(30, "SGD epochs", "Passes over the images, for sgd only.", least=1)
    batch_size: int = setting(100, "SGD batch size", "Images in each step, for sgd only.", least=1)
    learning_rate: float = setting(
        1.0, "SGD learning rate",
        "Step length, for sgd only, in units of one over the loss's largest curvature. Above 2 it diverges.",
        least=1e-9,
    )  # fmt: skip
    focus: str = setting(
        "", "Focus",
        "Residue ranges, such as A:10-40,B. The landscape, the populations and the verdicts are then of these alone. "
        "The rest is still fitted, so that it does not disturb them.", advanced=False, joins=True,
    )  # fmt: skip

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.focus.strip() and self.optimiser == "sgd":
            raise InputError("Plain SGD gives no populations or verdicts to focus. Leave out --focus or --optimiser.")


@dataclass(frozen=True)
class SeedSettings(Settings):
    """The one source of randomness."""

    seed: int = setting(0, "Random seed", "On a CPU, the same seed and threads give the same result.")


@dataclass(frozen=True)
class ComputeSettings(Settings):
    """Where the work is done. Changing these redoes no finished stage."""

    device: str = setting("cpu", "Device", "The torch device for the images, such as cpu, cuda or cuda:1.")
    threads: int = setting(0, "Threads", "CPU threads. 0 uses every core.")
    memory: float = setting(
        4.0, "Memory for images", "Gigabytes of cropped images to keep in memory. A larger set is cached on disk."
    )


@dataclass(frozen=True)
class WriteSettings(Settings):
    """What may be replaced."""

    overwrite: bool = setting(
        False, "Overwrite", "Also replace files that spectralchain did not write. Inputs are never replaced."
    )


@dataclass(frozen=True)
class SimulateSettings(Settings):
    """A synthetic data set."""

    count: int = setting(4000, "Particles", "How many images to make.", advanced=False, least=1, most=20_000_000)
    snr: float = setting(
        0.05, "Signal-to-noise ratio", "Variance of the clean images over that of the noise.", advanced=False,
        least=1e-6,
    )  # fmt: skip
    pixel_size: float = setting(2.0, "Pixel size", "Pixel size of the images in angstroms.", least=0.3, most=20)
    box: int = setting(0, "Box size", "Image width in pixels, even. 0 fits it to the molecule.", most=1024)
    latent_noise: float = setting(0.1, "Latent noise", "Noise in the latents, as a fraction of the main motion.")
    pose_error: float = setting(
        0.0,
        "Pose error",
        "Error in the written poses: degrees about each axis, and a third as many angstroms of shift.",
    )
    scenario: str = setting(
        "models", "Scenario",
        "models draws from the file's models. The others join copies of its first: incomplete has a swinging copy and "
        "one that the reference lacks, occupancy a copy on three particles in five, circle one that goes round a "
        "full circle, arms two that swing independently, and jump one that lies elsewhere in three particles in ten.",
        advanced=False, choices=("models", "incomplete", "occupancy", "circle", "arms", "jump"),
    )  # fmt: skip
    signal: str = setting(
        "snr", "Signal",
        "snr adds white noise at the signal-to-noise ratio. real gives the signal and the noise of real images, in "
        "which a lighter molecule is fainter, and ignores that ratio.",
        advanced=False, choices=("snr", "real"),
    )  # fmt: skip
    tilts: int = setting(
        0, "Tilts", "Images of each particle, in a tilt series as RELION 5 writes it. 0 gives single particles.",
        most=121,
    )  # fmt: skip


@dataclass(frozen=True)
class ExportSettings(Settings):
    """What model files hold."""

    format: str = setting(
        "pdb", "Format", "The file format. A model past the PDB format's limits is written as mmCIF.", advanced=False,
        choices=("pdb", "cif"),
    )  # fmt: skip
    ca_only: bool = setting(False, "Trace only", "Write only C-alpha atoms, and C1' for nucleotides.", advanced=False)
    uncertainty: bool = setting(
        False, "Uncertainty as B-factor", "Put each residue's uncertainty, in angstroms, in the B-factor column."
    )
    relax: bool = setting(
        True, "Relax the models",
        "Restore the reference's bond angles and remove clashes, near to the fitted trace. It takes a little time.",
    )  # fmt: skip


@dataclass(frozen=True)
class _PathSettings(Settings):
    along: int = setting(0, "Along eigenvector", "The eigenvector to follow. 0 follows the main motion.", most=63)


@dataclass(frozen=True)
class TrajectorySettings(_PathSettings):
    """A trajectory through populated states."""

    frames: int = setting(25, "Frames", "Models in the trajectory.", least=2, most=1000)


@dataclass(frozen=True)
class StateSettings(_PathSettings):
    """A division of the particles into states."""

    states: int = setting(
        5,
        "States",
        "How many states to make. Particles with different parts never share one.",
        advanced=False,
        least=1,
        most=99,
    )
    grouping: str = setting(
        "steps", "Grouping",
        "steps makes equally populated states along the trajectory. clusters uses k-means on all the fitted motions. "
        "populations gives the distinct states that the fit found, however many, or steps if it found none.",
        advanced=False, choices=("steps", "clusters", "populations"),
    )  # fmt: skip
    select: str = setting(
        "", "Selections",
        "In place of a grouping, a state for each of these selections, with ; between them. Each is a file of rows or "
        "a mask, or 0-based rows such as 0-99.", joins=True,
    )  # fmt: skip


@dataclass(frozen=True)
class MapSettings(StateSettings):
    """Which maps are made."""

    grouping: str = field(default="populations", metadata=StateSettings.__dataclass_fields__["grouping"].metadata)
    bin: float = setting(
        1.0, "Binning", "How many times wider the voxels are than the images' pixels.", advanced=False, least=1, most=32
    )


@dataclass(frozen=True)
class MeasureSettings(Settings):
    """What is measured besides the bodies, and how it is drawn."""

    distances: str = setting(
        "", "Distances",
        "Between residues or the centres of ranges, such as 'A:55 to A:169; A:30-59 to A:122-159'.",
        advanced=False, joins=True,
    )  # fmt: skip
    angles: str = setting(
        "", "Angles", "At the middle one of three residues or ranges, such as 'A:122-159 to A:1-29 to A:30-59'.",
        advanced=False, joins=True,
    )  # fmt: skip
    figure_format: str = setting(
        "svg", "Figure format", "The format in which each figure is written besides PNG.", choices=("svg", "pdf")
    )


Group = TypeVar("Group", bound=Settings)


def pick(group: type[Group], values: dict[str, Any]) -> Group:
    """A group made of those entries of `values` that belong to it."""
    chosen = {name: values[name] for name, _, _ in describe(group) if name in values}
    for name in (name for name, _, about in describe(group) if about.joins and name in chosen):
        chosen[name] = (
            ";".join(map(str, chosen[name])) if isinstance(chosen[name], (list, tuple)) else str(chosen[name])
        )
    return group(**chosen)


@dataclass(frozen=True)
class RunSettings:
    """All that the stages of a run can be told."""

    model: ModelSettings
    particles: ParticleSettings
    embed: EmbedSettings
    images: ImageSettings
    fit: FitSettings
    seed: SeedSettings
    compute: ComputeSettings
    write: WriteSettings

    @classmethod
    def of(cls, values: dict[str, Any]) -> RunSettings:
        return cls(*(pick(group, values) for group in RUN_GROUPS))


RUN_GROUPS = tuple(get_type_hints(RunSettings).values())
