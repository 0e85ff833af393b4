"""Small data sets and files for the tests. Nothing here needs the engine, so Scipion's Python 3.8 can import it."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.readers.relion import read_relion, star_blocks
from spectralchain.readers.star import star_text
from spectralchain.store.folder import read_summary

ROOT = Path(__file__).resolve().parents[1]
QUICK = {"resolution": 8.0, "eigenvectors": 6}


def error_of(data, traces, rows=slice(None)):
    """The average distance from the truth, in Å."""
    with np.load(data / "truth.npz") as truth:
        return float(np.linalg.norm(traces - truth["trace"][truth["state"][rows]], axis=-1).mean())


def true_error_over_stated(data, run):
    """The mean over residues of the root-mean-square error, over the summary's estimate of it."""
    with np.load(data / "truth.npz") as truth:
        squares = np.sum((spectralchain.traces(run) - truth["trace"][truth["state"]]) ** 2, -1)
    return float(np.sqrt(squares.mean(0)).mean()) / read_summary(run)["mean_uncertainty"]


def unmoved_error(data):
    with np.load(data / "truth.npz") as truth:
        return error_of(data, truth["trace"][0])


def inputs_of(data, **other):
    files = {"model": "model.pdb", "particles": "particles.star", "latents": "latents.npy", "map": "map.mrc"}
    return {**{name: data / file for name, file in files.items()}, **other}


def copy_of(data, folder):
    return Path(shutil.copytree(data, folder / "data"))


def released(name, folder):
    """Unpack what a release wrote; see data/make_release.py."""
    subprocess.run(["tar", "-xf", ROOT / f"tests/data/{name}.tar.xz", "-C", Path(folder).parent], check=True)
    return Path(folder).with_name(name).rename(folder)


def edit_particles(data, change):
    """Rewrite a data set's STAR file with change(particles)."""
    path = data / "particles.star"
    path.write_text(star_text(star_blocks(change(read_relion(path)))))


def with_optics(particles, **changes):
    return replace(particles, optics=replace(particles.optics, **changes))


def edit_images(data, change):
    images = change(mrcfile.read(data / "particles.mrcs"))
    mrcfile.write(data / "particles.mrcs", images.astype(np.float32), overwrite=True)


def shell_correlation(first, second):
    size = len(first)
    shell = np.rint(np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(size, 1 / size)] * 3), axis=0)).astype(int).ravel()
    a, b = np.fft.fftn(first).ravel(), np.fft.fftn(second).ravel()
    ab, aa, bb = (np.bincount(shell, (x * y.conj()).real)[1 : size // 2] for x, y in ((a, b), (a, a), (b, b)))
    return ab / np.sqrt(aa * bb)


def save_cs(path, fields):
    columns = {name: np.asarray(column) for name, column in fields.items()}
    table = np.empty(len(columns["uid"]), [(name, each.dtype, each.shape[1:]) for name, each in columns.items()])
    for name, column in columns.items():
        table[name] = column
    with path.open("wb") as stream:
        np.save(stream, table)
    return path


def cs_fields(particles, alignment_pixel):
    """The same particles as cryoSPARC would hold them, with uids that a float could not tell apart."""
    count, optics = len(particles), particles.optics
    return {
        "uid": np.uint64(2**63 + 5) + np.random.default_rng(0).permutation(count).astype(np.uint64),
        "blob/path": np.array([f">{particles.stacks[stack]}".encode() for stack in particles.stack]),
        "blob/idx": particles.image.astype(np.uint32),
        "blob/shape": np.stack([particles.box] * 2, 1).astype(np.uint32),
        "blob/psize_A": particles.pixel_size.astype(np.float32),
        "blob/sign": np.full(count, -1, np.float32),
        "ctf/df1_A": optics.defocus[:, 0],
        "ctf/df2_A": optics.defocus[:, 1],
        "ctf/df_angle_rad": optics.defocus_angle,
        "ctf/accel_kv": optics.voltage_kv,
        "ctf/cs_mm": optics.spherical_aberration_mm,
        "ctf/amp_contrast": optics.amplitude_contrast,
        "alignments3D/pose": Rotation.from_matrix(particles.rotations.transpose(0, 2, 1)).as_rotvec(),
        "alignments3D/shift": particles.shifts / alignment_pixel,
        "alignments3D/psize_A": np.full(count, alignment_pixel),
        "alignments3D/split": (np.arange(count) % 2 if particles.half is None else particles.half).astype(np.uint32),
    }


def save_split_cs(folder, fields):
    """As a refinement job leaves them: poses in one file, the rest in a shuffled passthrough file."""
    order = np.random.default_rng(1).permutation(len(fields["uid"]))
    rest = {name: column[order] for name, column in fields.items() if not name.startswith("alignments")}
    save_cs(folder / "J7_passthrough_particles.cs", rest)
    return save_cs(
        folder / "J7_004_particles.cs", {name: fields[name] for name in fields if name[:3] in ("uid", "ali")}
    )


def atom_line(name, residue, chain, number, position, record="ATOM", altloc=" ", code=" ", element=None):
    x, y, z = position
    return (
        f"{record:6}{1:5d}  {name:3}{altloc}{residue:>3} {chain}{number:4d}{code}   {x:8.3f}{y:8.3f}{z:8.3f}"
        f"  1.00 20.00          {element or name[0]:>2}\n"
    )


def dna(count):
    """A helix of sugars and phosphates, with an O3'-P bond between each two."""
    names = ["P", "O5'", "C5'", "C4'", "C3'", "O3'"]
    turn = np.arange(6 * count) * 0.105
    path = np.stack([11 * np.cos(turn) + 60, 11 * np.sin(turn), turn * 5.4 + 0.75 * (np.arange(6 * count) % 2)], 1)
    atoms = []
    for residue, points in enumerate(path.reshape(count, 6, 3), 1):
        inward = ([60, 0, points[4, 2]] - points[4]) / 11
        side = [("C2'", points[4] + 1.5 * inward), ("C1'", points[4] + 3 * inward), ("N9", points[4] + 4.5 * inward)]
        atoms += [atom_line(name, "DA", "D", residue, point) for name, point in [*zip(names, points), *side]]
    return atoms


def stereochemistry(reference, model):
    """How heavy atoms (a, 3) differ from the reference's. Clashes are new pairs under 2.5 Å."""
    bonds = cKDTree(reference).query_pairs(2.1, output_type="ndarray")
    near = [[] for _ in reference]
    for first, second in bonds:
        near[first].append(second)
        near[second].append(first)
    corners = np.array([(a, apex, b) for apex, own in enumerate(near) for a in own for b in own if a < b])
    centres = np.array([(apex, *own[:3]) for apex, own in enumerate(near) if len(own) > 2], int).reshape(-1, 4)

    def measures(points):
        first, second = (points[corners[:, ::2]] - points[corners[:, 1:2]]).swapaxes(0, 1)
        angles = np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), np.sum(first * second, 1)))
        volumes = np.linalg.det(points[centres[:, 1:]] - points[centres[:, :1]])
        return np.linalg.norm(np.subtract(*points[bonds.T]), axis=1), angles, volumes

    (lengths, angles, volumes), (new_lengths, new_angles, new_volumes) = measures(reference), measures(model)
    close = cKDTree(model).query_pairs(2.5) - cKDTree(reference).query_pairs(2.8)
    return {
        "bonds": np.sqrt(np.mean((new_lengths - lengths) ** 2)),
        "worst_angle": np.abs(new_angles - angles).max(),
        "inverted": np.sum((np.abs(volumes) > 1) & (volumes * new_volumes < 0)),
        "clashes": len(close),
    }


def scipion_variables(home):
    """The environment of a Scipion that lives in `home`, with its usage reports and downloads switched off."""
    (home / "config").mkdir(parents=True, exist_ok=True)
    (home / "config/hosts.conf").write_text("[localhost]\nPARALLEL_COMMAND = mpirun -np %_(JOB_NODES)d %_(COMMAND)s\n")
    return {
        "SCIPION_HOME": str(home),
        "SCIPION_USER_DATA": str(home / "data"),
        "SCIPION_DOMAIN": "pwem",
        "SCIPION_PYTHON": sys.executable,
        "SCIPION_NOTIFY": "False",
        "SCIPION_TEST_NOSYNC": "True",
    }
