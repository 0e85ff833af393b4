"""The paper's box with two arms, seen in 1D projections.

It is an ordinary chain that lies in the xz plane with its torsions locked. Its images are one pixel high, its views
turn about y, and its CTF is 1. The embedding and the fit are the product's. The fit starts directly in the angles,
without the first stage in displacements: that stage counts on springs to resist bending, and along an exactly straight
line they do not.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from experiments.common import Options, densities
from spectralchain.chain.beads import Beads
from spectralchain.chain.build import build
from spectralchain.chain.frenet import chain_of, trace_cargo
from spectralchain.embedding.basis import embed
from spectralchain.fit.angles import fit_angles
from spectralchain.fit.fields import zero_fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.skeleton import Skeleton
from spectralchain.fit.springs import network_of
from spectralchain.fit.strengths import Strengths
from spectralchain.fit.task import Task
from spectralchain.imaging.band import Band, spectra_of
from spectralchain.imaging.ctf import Transfer
from spectralchain.imaging.images import Images
from spectralchain.imaging.scene import Scene, Views
from spectralchain.runtime.parallel import Team, assemble
from spectralchain.settings import ComputeSettings, EmbedSettings
from spectralchain.simulation import errors_against

POINTS, SPACING, WIDTH, REACH, PIXELS, SNR = 149, 3.5, 7.0, 100.8, 128, 0.073
# The paper's joint j, counted from 1, lies at our point j, counted from 0.
FIXED = {8: 5 * np.pi / 6, 143: 7 * np.pi / 6, 43: -np.pi / 2, 123: -np.pi / 2}
ARMS, CORNERS, ANCHOR = [33, 133], [53, 73, 93, 113], 33


def shapes(arms: np.ndarray, shear: np.ndarray) -> np.ndarray:
    """(n, 149, 3) for the arms' angles (n, 2) and the box's (n,). The stem, from the anchor on, holds still."""
    turns = np.zeros((len(shear), POINTS - 1))
    turns[:, list(FIXED)] = list(FIXED.values())
    turns[:, ARMS] = arms - np.pi / 2
    turns[:, CORNERS] = shear[:, None] * [1, -1, 1, -1] - np.pi / 2
    heading = turns.cumsum(1) - turns.cumsum(1)[:, [ANCHOR]]
    steps = SPACING * np.stack([np.sin(heading), 0 * heading, np.cos(heading)], -1)
    points = np.pad(steps.cumsum(1), ((0, 0), (1, 0), (0, 0)))
    return points - points[:, [ANCHOR]]


def _scene(truth: np.ndarray, snr: float, rng: np.random.Generator, team: Team) -> Scene:
    count, pixel = len(truth), 2 * REACH / PIXELS
    rotations = Rotation.from_rotvec(rng.uniform(0, 2 * np.pi, (count, 1)) * [0, 1, 0]).as_matrix()
    seen = np.einsum("nj,npj->np", rotations[:, 0], truth)
    clean = densities(seen[..., None] + pixel / 2, REACH - pixel / 2, PIXELS, WIDTH)
    noisy = clean + rng.normal(0, np.sqrt(clean.var() / snr), clean.shape)
    band = Band(2 * REACH, np.arange(1, 15)[:, None] * [1, 0])
    spectra = spectra_of(torch.from_numpy(noisy / noisy.std()).float()[:, None], pixel, band).numpy()
    no_ctf = Transfer(torch.eye(9)[:1].repeat(count, 1) * np.pi / 2, None, np.zeros(count, int))
    views = Views(rotations, np.zeros((count, 2)), np.tile(np.eye(2), (count, 1, 1)), np.ones(count), np.ones(count))
    return Scene(Images(band, spectra, np.arange(count), no_ctf, team), views, torch.ones(POINTS))


def _fit(task: Task, skeleton: Skeleton, strengths: list[float]) -> np.ndarray:
    """The coefficients, from zero, under the strength of the prior that suits the held-out images best."""
    fits = []
    for strength in strengths:
        start, journal = zero_fields(task), Journal()
        start = replace(start, strengths=Strengths.apart(strength * np.arange(1.0, len(start.moves) + 1)))
        matrix = fit_angles(task, skeleton, start, journal).matrix
        fits.append((min(held_out for _, held_out in journal.losses.values()), strength, matrix))
    return min(fits)[2]


def _draw(options: Options, truth: np.ndarray, reference: np.ndarray, fits: dict[str, np.ndarray]) -> None:
    figure = Figure((9, 4.6), layout="constrained")
    for row, (name, fitted) in zip(figure.subplots(2, 4), fits.items()):
        for index, axes in enumerate(row):
            for points, style in ((reference, ":"), (truth[index], "-"), (fitted[index], "--")):
                axes.plot(points[:, 0], points[:, 2], style, color={":": "grey", "-": "black", "--": "#d9730d"}[style])
            axes.set(aspect=1, xlim=(-100, 100), ylim=(-100, 100), xticks=[], yticks=[])
        row[0].set_ylabel(name.replace("_", " "))
    figure.legend(["reference", "truth", "fitted"], loc="outside lower center", ncols=3)
    figure.savefig(options.figure, dpi=80)


def run(options: Options) -> dict[str, float]:
    rng, count = np.random.default_rng(options.seed), 4000
    truth = shapes(rng.uniform(-np.pi / 2, np.pi / 2, (count, 2)), rng.uniform(-np.pi / 4, np.pi / 4, count))
    reference, segment = shapes(np.zeros((1, 2)), np.zeros(1))[0], np.zeros(POINTS, int)
    latents = densities(truth[..., ::2], REACH, 64, WIDTH)
    latents += 3 * rng.standard_normal(latents.shape, np.float32)
    chain, held_out = chain_of(reference, segment, np.array([ANCHOR])), np.arange(count // 10)
    results, fits = {"unmoved_reference": errors_against(truth[held_out], reference)}, {}
    with assemble(ComputeSettings()) as team:
        values = embed(latents, EmbedSettings(eigenvectors=20), rng, team).values
        network = network_of(Beads(reference, np.ones(POINTS), np.arange(POINTS)), segment, segment, segment > 0)
        # The curve crosses itself, so only neighbours along it are tied together.
        along = np.abs(np.diff(network.pairs)[:, 0]) <= 3
        network = network.only(along)
        task = Task(
            _scene(truth, SNR, rng, team), network, values, np.arange(count // 10, count), held_out, options.seed
        )
        for name, joints in (
            ("all_angles", np.flatnonzero(chain.has_joint)),
            ("known_hinges", np.array(ARMS + CORNERS)),
        ):
            allowed = np.zeros((values.shape[1], chain.size), bool)
            allowed[:, 2 * joints + 1] = True
            skeleton = Skeleton(chain, trace_cargo(chain), allowed, closest=0.0)
            changes = values[held_out] @ _fit(task, skeleton, [1.0] if options.small else [0.1, 0.3, 1.0, 3.0])
            fits[name] = build(chain, skeleton.cargo, torch.from_numpy(changes)).numpy()
            results[name] = errors_against(truth[held_out], fits[name])
    for name, (average, maximum) in results.items():
        print(f"{name:18} {average:6.2f} / {maximum:.2f}")
    if options.figure:
        _draw(options, truth, reference, fits)
    return {name: round(average, 3) for name, (average, _) in results.items()}
