"""Small data sets with the troubles of real specimens, built from two Cα copies of adenylate kinase, chains A and B."""

from dataclasses import replace
from itertools import product

import gemmi
import numpy as np
from helpers import atom_line, edit_images
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from spectralchain.imaging.aberrations import undoing
from spectralchain.output.volumes import write_map
from spectralchain.readers.relion import star_blocks
from spectralchain.readers.star import star_text
from spectralchain.records import OpticsGroup
from spectralchain.simulation import EXAMPLE, Specimen, random_particles, write_stack

BOX, PIXEL, RESIDUES = 44, 3.5, 214
CENTRE = BOX // 2 * PIXEL
IN_B = np.arange(2 * RESIDUES) >= RESIDUES


def touching(body, other, direction):
    """`other`, brought along a direction until it touches the body."""
    other, tree = other - other.mean(0) + body.mean(0), cKDTree(body)
    return next(other + step * direction for step in range(100) if tree.query(other + step * direction)[0].min() > 4.5)


def pair(swings=(0,)):
    """Frames (len(swings), 428, 3), in which B turns about its contact with A by these degrees."""
    structure = gemmi.read_structure(str(EXAMPLE))
    first = np.array([site.atom.pos.tolist() for site in structure[0].all() if site.atom.name == "CA"])
    second = touching(first, Rotation.from_rotvec([0.9, 1.7, 0.4]).apply(first), np.array([1.0, 0, 0]))
    pivot, middle = second[np.argmin(cKDTree(first).query(second)[0])], np.vstack([first, second]).mean(0)
    turned = [Rotation.from_euler("z", swing, degrees=True).apply(second - pivot) + pivot for swing in swings]
    return np.array([np.vstack([first, each]) - middle for each in turned])


def circling(degrees):
    """Frames in which B goes round its contact with A, about an axis that leans 35° from its arm."""
    trace = pair()[0]
    pivot = trace[IN_B][np.argmin(cKDTree(trace[~IN_B]).query(trace[IN_B])[0])]
    arm = trace[IN_B].mean(0) - pivot
    axis = Rotation.from_euler("z", 35, degrees=True).apply(arm / np.linalg.norm(arm))
    turned = [Rotation.from_rotvec(np.radians(each) * axis).apply(trace[IN_B] - pivot) + pivot for each in degrees]
    return np.array([np.vstack([trace[~IN_B], each]) for each in turned])


def flipping():
    """Two frames that differ only in a surface loop of A, residues 41 to 54, which has swung outwards by 90°."""
    trace, loop = pair()[0], np.arange(40, 54)
    axis, rest = trace[54] - trace[39], cKDTree(np.delete(trace, loop, 0))
    turns = Rotation.from_rotvec(np.outer([-1, 1], axis) * np.pi / 2 / np.linalg.norm(axis))
    options = [turn.apply(trace[loop] - trace[39]) + trace[39] for turn in turns]
    flipped = trace.copy()
    flipped[loop] = max(options, key=lambda points: rest.query(points)[0].mean())
    return np.array([trace, flipped])


def petals(count):
    """2 ** count frames of a ring of 42-residue domains, each of which lies 3 Å inwards or outwards."""
    domain = pair()[0, 117:159] - pair()[0, 117:159].mean(0)
    turns = Rotation.from_euler("z", np.arange(count)[:, None] * 2 * np.pi / count)
    ring = np.array([turn.apply(domain + [32, 0, 0]) for turn in turns])
    sides = np.array(list(product((-3, 3), repeat=count)))
    return (ring + sides[:, :, None, None] * turns.apply([1, 0, 0])[:, None]).reshape(len(sides), -1, 3)


def stranger(trace):
    """A domain of 90 residues on the far side of A."""
    own = trace[~IN_B]
    return touching(own, -own[np.argsort(np.linalg.norm(own - own.mean(0), axis=1))[:90]], np.array([-0.6, 0.8, 0]))


def micelle(trace):
    """A belt around A of a third of protein's density, with less than solvent inside it: (points, 4), with weights."""
    grid = np.stack(np.meshgrid(*[np.arange(-40, 40, 3.0)] * 3), -1).reshape(-1, 3)
    depth, points = np.linalg.norm(grid / [17, 38, 38], axis=1), grid + trace[~IN_B].mean(0)
    weights = 27 / 135 * np.where(depth > 0.7, 0.45, -0.1)
    return np.column_stack([points, weights])[(depth < 1) & (cKDTree(trace).query(points)[0] > 6)]


def with_weights(points):
    return np.column_stack([points, np.ones(len(points))])


def write(folder, frames, present=True, modelled=True, extra=None, count=900, snr=0.15, shares=None, tilt=None):
    """A folder as `simulate` writes it. `present` is (frames, residues), `modelled` (residues,), `extra` (points, 4).

    The latents tell the frames apart, whether those differ in shape or in what they hold. `shares` are the frames'
    populations. With a `tilt`, nine views in ten lie within about so many degrees of one direction.
    """
    rng, extra = np.random.default_rng(0), np.zeros((0, 4)) if extra is None else extra
    present, modelled = np.broadcast_to(present, frames.shape[:2]), np.broadcast_to(modelled, frames.shape[1])
    points = np.concatenate([frames, np.tile(extra[:, :3], (len(frames), 1, 1))], 1)
    weights = np.concatenate([present, np.tile(extra[:, 3], (len(frames), 1))], 1)
    particles, state = random_particles(count, BOX, PIXEL, rng), rng.integers(len(frames), size=count)
    if shares:
        state = rng.choice(len(frames), count, p=shares)
    if tilt:
        angles = np.column_stack(
            [rng.uniform(0, 360, count), rng.rayleigh(tilt / 2, count), rng.uniform(0, 360, count)]
        )
        usual = np.arange(count) % 10 > 0
        particles.rotations[usual] = Rotation.from_euler("ZYZ", angles[usual], degrees=True).as_matrix()
    write_stack(folder / "particles.mrcs", Specimen(points, weights, 2.5), state, particles, snr, rng)
    (folder / "particles.star").write_text(star_text(star_blocks(particles)))
    write_map(folder / "map.mrc", np.zeros((BOX,) * 3), PIXEL, np.zeros(3))
    chains, numbers = np.where(np.arange(len(modelled)) < RESIDUES, "A", "B"), np.arange(len(modelled)) + 1
    rows = zip(chains[modelled], (numbers - RESIDUES * (chains == "B"))[modelled], frames[0, modelled] + CENTRE)
    (folder / "model.pdb").write_text("".join(atom_line("CA", "ALA", *row) for row in rows))
    causes = np.column_stack([frames[:, min(RESIDUES + 100, frames.shape[1] - 1)], present.mean(1)])
    causes = (causes - causes.mean(0)) / (causes.std(0) + 1e-3)
    np.save(folder / "latents.npy", causes[state] + rng.normal(0, 0.15, (count, 4)))
    truth = {"trace": frames[:, modelled] + CENTRE, "present": present[:, modelled], "extra": extra[:, :3] + CENTRE}
    np.savez(folder / "truth.npz", state=state, **truth)
    return folder


def half_bound_with_a_stranger(folder):
    """Nothing moves. B is on half the particles, and all have a domain that the model lacks."""
    frames = pair([0, 0])
    return write(folder, frames, np.stack([IN_B | True, ~IN_B]), extra=with_weights(stranger(frames[0])), count=600)


def swinging_with_a_ligand(folder, swing=24, snr=0.25):
    """B swings, with a small ligand that the model lacks. The model has a helix of A that the images lack."""
    frames = pair(np.linspace(0, swing, 9))
    middle = frames[:, IN_B].mean(1, keepdims=True)
    tip = np.argsort(-np.linalg.norm(frames[0, IN_B] - frames[0].mean(0), axis=1))[:4] + RESIDUES
    ligand = frames[:, tip] + 9 * (frames[:, tip] - middle) / np.linalg.norm(frames[:, tip] - middle, axis=2)[..., None]
    frames = np.concatenate([frames, ligand.mean(1, keepdims=True) + 0.3 * (ligand - ligand.mean(1, keepdims=True))], 1)
    index = np.arange(frames.shape[1])
    return write(folder, frames, (index < 200) | (index >= RESIDUES), index < 2 * RESIDUES, count=1000, snr=snr)


def two_fold(folder):
    """A and its copy about the z axis, which each rock by themselves."""
    one = pair()[0, ~IN_B] - pair()[0, ~IN_B].mean(0)
    rocked = [Rotation.from_euler("y", each, degrees=True).apply(one) + [24, 0, 0] for each in (0, -8, 8)]
    return write(
        folder, np.array([np.vstack([a, b * [-1, -1, 1]]) for a, b in product(rocked, rocked)]), count=300, snr=0.4
    )


def aberrated(folder, tilted):
    """Nothing moves. Two optics groups have the terms that RELION corrects, each worth a radian or two.

    They have beam tilt or odd Zernike terms. RELION 3.1.3 does not simply add the two, as RELION 5's source does.
    """
    write(folder, pair(), count=2)
    rng, count = np.random.default_rng(0), 900
    tilts = [(9.0, -6.0), (-5.0, 8.0)] if tilted else [(0.0, 0.0)] * 2
    odd = [()] * 2 if tilted else [(0, 1000, 600, 0, 500, -400), (-800, 2, -500, -400, 0, 0)]
    even = (0, 70, 0, -50), (-12, 0, 0, 0, 3000, 0, 12, 5, -2500)
    groups = tuple(OpticsGroup(name, *terms, 1.0, f"{name}.star") for name, *terms in zip("AB", tilts, odd, even))
    for group, decay in zip(groups, (1, 8)):
        steps = np.linspace(0, 0.5, 51)
        curve = {"rlnResolutionInversePixel": steps, "rlnMtfValue": np.exp(-decay * steps)}
        (folder / group.mtf_file).write_text(star_text({"mtf": curve}))
    particles, group = random_particles(count, BOX, PIXEL, rng), np.arange(count) // 450
    magnification = np.array([[[1.04, 0.03], [0.01, 0.97]], [[0.96, -0.03], [0, 1.03]]])[group]
    optics = replace(particles.optics, group=group, groups=groups, magnification=magnification)
    particles = replace(particles, optics=optics)
    write_stack(folder / "particles.mrcs", Specimen(pair(), np.ones(2 * RESIDUES), 2.5), 0 * group, particles, 1.0, rng)
    frequencies = np.stack(np.meshgrid(np.fft.rfftfreq(BOX, PIXEL), np.fft.fftfreq(BOX, PIXEL)), -1)
    filters = np.array([1 / undoing(optics, row, frequencies.reshape(-1, 2)) for row in (0, 450)])
    edit_images(folder, lambda images: np.fft.irfft2(np.fft.rfft2(images) * filters.reshape(2, BOX, -1)[group]))
    (folder / "particles.star").write_text(star_text(star_blocks(particles)))
    return folder
