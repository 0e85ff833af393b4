"""Maps from the images alone, and what they are said to prove."""

import json
import shutil
import subprocess
import sys

import gemmi
import mrcfile
import numpy as np
import pytest
import specimens
from helpers import ROOT, edit_images, inputs_of, shell_correlation
from scipy import ndimage
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.cli import main
from spectralchain.output.evidence import evidence_sentence
from spectralchain.placement.symmetry import unused_symmetry
from spectralchain.readers.models import reference_of
from spectralchain.readers.relion import read_relion
from spectralchain.readers.structures import read_structure
from spectralchain.store.evidence import read_evidence
from spectralchain.symmetry import operators_of

FIT = {"eigenvectors": 4, "resolution": 12.0}
ORIGIN = np.array([30.0, -20.0, 7.0])


def density_at(path, points):
    """By the file's own header."""
    with mrcfile.open(path) as volume:
        voxels = (points - volume.header.origin.tolist()) / volume.voxel_size.x
        return ndimage.map_coordinates(volume.data, voxels.T[::-1], order=3).mean()


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    """The folder of the data, with `run` and `maps` in it. The map has an origin."""
    data = specimens.swinging_with_a_ligand(tmp_path_factory.mktemp("moving"))
    with mrcfile.open(data / "map.mrc", "r+") as volume:
        volume.header.origin = tuple(ORIGIN)
    structure = gemmi.read_structure(str(data / "model.pdb"))
    structure[0].transform_pos_and_adp(gemmi.Transform(gemmi.Mat33(), gemmi.Vec3(*ORIGIN)))
    structure.write_pdb(str(data / "model.pdb"))
    spectralchain.run(**inputs_of(data), out=data / "run", **FIT)
    assert main(["maps", str(data / "run"), "--out", str(data / "maps"), "--states=3"]) == 0
    return data


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return specimens.swinging_with_a_ligand(tmp_path_factory.mktemp("still"), swing=0)


@pytest.fixture
def moved(moving, tmp_path):
    """A copy of all that, which must use the images beside it."""
    return shutil.copytree(moving, tmp_path / "copy", symlinks=True)


def test_undoing_the_motion_sharpens_detail_that_the_fit_never_saw(moving):
    evidence = read_evidence(moving / "maps/evidence.json")
    assert evidence.gain.coarsest < evidence.fitted_resolution and evidence.gain.after > evidence.gain.before + 0.1
    assert "the images confirm the motion" in json.loads((moving / "maps/evidence.json").read_text())["sentence"]
    assert evidence.fitted_matches.own_best == evidence.unseen_matches.own_best == 3
    assert spectralchain.report(moving / "run").read_text().count("the images confirm the motion") == 1
    table = np.genfromtxt(moving / "maps/fsc.csv", delimiter=",", names=True)
    assert np.array_equal(table["independent"], table["resolution"] < 11.8)
    opened = [line.split()[1] for line in (moving / "maps/maps.cxc").read_text().splitlines() if line[:4] == "open"]
    assert opened[2:4] == ["state_01.pdb", "state_01.mrc"] and all((moving / "maps" / name).exists() for name in opened)


def test_what_only_the_images_hold_appears_and_what_only_the_model_holds_does_not(moving):
    frames, corrected = specimens.pair(np.linspace(0, 24, 9)), moving / "maps/corrected.mrc"
    trace = frames[4] + specimens.CENTRE + ORIGIN
    protein, own = density_at(corrected, trace[:190]), trace[specimens.IN_B]
    tip = own[np.argsort(-np.linalg.norm(frames[0, specimens.IN_B] - frames[0].mean(0), axis=1))[:4]]
    ligand = np.mean(tip + 9 * (tip - own.mean(0)) / np.linalg.norm(tip - own.mean(0), axis=1)[:, None], 0)[None]
    assert density_at(corrected, ligand) > max(0.6 * protein, 1.8 * density_at(moving / "maps/uncorrected.mrc", ligand))
    assert density_at(corrected, trace[204:214]) < 0.2 * protein and density_at(corrected, own) > 0.9 * protein


def test_a_motion_forced_on_motionless_particles_invents_nothing(moved, still):
    shutil.copy(still / "particles.mrcs", moved)
    evidence = read_evidence(spectralchain.maps(moved / "run", moved / "maps", states=2) / "evidence.json")
    unseen = np.array(evidence.resolution) < evidence.fitted_resolution
    assert np.mean(np.subtract(evidence.overall.after, evidence.overall.before)[unseen]) < 0.03
    assert "do not trust the motion" in evidence_sentence(evidence)
    assert evidence.unseen_matches.significance < 3 and not list(moved.glob("maps/state_03*"))


def test_without_a_motion_the_map_is_relions(still):
    assert not spectralchain.run(**inputs_of(still), out=still / "run", **FIT)["motion_detected"]
    out = spectralchain.maps(still / "run", still / "maps")
    ours, *halves = (mrcfile.read(out / f"corrected{half}.mrc") for half in ("", "_half1", "_half2"))
    relions, signal = (
        np.load(ROOT / "tests/data/relion_map.npz")["density"].astype(float),
        shell_correlation(*halves) > 0.143,
    )
    assert signal.sum() > 15 and shell_correlation(ours, relions)[signal].min() > 0.95
    dense, spread = relions > 0.3 * relions.max(), mrcfile.read(still / "particles.mrcs").std()
    assert spread * ours[dense].mean() / relions[dense].mean() == pytest.approx(1, abs=0.1)
    assert "no motion to undo" in (out / "report.html").read_text() and not list(out.glob("state*"))


def test_the_users_half_sets_are_kept_and_the_maps_can_be_binned(moving, moved):
    second = read_relion(moved / "particles.star").half == 1
    edit_images(moved, lambda images: np.where(second[:, None, None], -images, images))
    spectralchain.maps(moved / "run", moved / "binned", bin=2, states=1)
    for half, sign in ((1, 1), (2, -1)):
        full = np.fft.fftn(np.fft.ifftshift(mrcfile.read(moving / f"maps/corrected_half{half}.mrc")))
        with mrcfile.open(moved / f"binned/corrected_half{half}.mrc") as volume:
            assert volume.voxel_size.x == 7 and np.allclose(volume.header.origin.tolist(), ORIGIN)
            cropped = np.fft.fftshift(np.fft.ifftn(full[np.ix_(*[np.r_[:11, -11:0]] * 3)]).real)
            assert np.all(sign * shell_correlation(volume.data, cropped)[:8] > 0.98)


def test_side_looks_and_other_images_leave_the_runs_evidence_alone(moved, still, caplog):
    evidence = (moved / "run/results/evidence.json").read_text()
    edit_images(moved, lambda images: (3 * images + 1).astype(np.float16))
    spectralchain.maps(moved / "run", moved / "few", select="0-3", bin=2)
    assert "Too few particles" in caplog.text and "does not hold the images" not in caplog.text
    shutil.copy(still / "particles.mrcs", moved)
    spectralchain.maps(moved / "run", moved / "other", states=1)
    assert "particles.mrcs: does not hold the images that were fitted" in caplog.text
    assert (moved / "run/results/evidence.json").read_text() == evidence


def test_states_and_maps_share_a_folder_only_for_the_same_states(moved):
    with pytest.raises(spectralchain.InputError, match="other states, which `spectralchain maps` wrote"):
        spectralchain.states(moved / "run", moved / "maps", states=2)
    spectralchain.states(moved / "run", moved / "maps", states=3)
    with pytest.raises(spectralchain.InputError, match="other states, which `spectralchain states` wrote"):
        spectralchain.maps(moved / "run", moved / "maps", states=2)
    assert sorted(path.suffix for path in (moved / "maps").glob("state_03.*")) == [".mrc", ".pdb", ".star"]


def test_two_processes_give_the_same_maps(moving, tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2", "-m"]
    subprocess.run([*launcher, "spectralchain", "maps", moving / "run", f"--out={tmp_path}", "--states=3"], check=True)
    for name in ("corrected.mrc", "corrected_half2.mrc", "state_03.mrc"):
        two, one = mrcfile.read(tmp_path / name), mrcfile.read(moving / "maps" / name)
        assert np.abs(two - one).max() < 1e-3 * one.max()


def test_refusals_come_before_any_work_and_name_the_remedy(moved, monkeypatch):
    (moved / "new").mkdir()
    (moved / "new/corrected_half1.mrc").write_text("the user's own")
    with pytest.raises(spectralchain.InputError, match="corrected_half1.mrc: would be replaced"):
        spectralchain.maps(moved / "run", moved / "new")
    with pytest.raises(spectralchain.InputError, match="was not fitted with --pixel-size 3"):
        spectralchain.maps(moved / "run", moved / "new", pixel_size=3.0)
    monkeypatch.setattr("spectralchain.workflow.maps_command.free_gigabytes", lambda: 0.5)
    with pytest.raises(spectralchain.InputError, match="GB of memory.*--bin"):
        spectralchain.maps(moved / "run", moved / "new")
    assert [path.name for path in (moved / "new").iterdir()] == ["corrected_half1.mrc"]


@pytest.mark.parametrize(
    ("name", "count", "fold", "axis"),
    [  # as relion_refine --print_symmetry_ops gives them
        ("c7", 7, 7, [0, 0, 1]),
        ("D5", 10, 2, [0.80902, -0.58779, 0]),
        ("T", 12, 3, [0.8165, 0.4714, 0.33333]),
        ("O", 24, 2, [0, 0.70711, 0.70711]),
        ("I", 60, 3, [0, -0.35682, 0.93417]),
        ("I1", 60, 3, [0.93417, -0.35682, 0]),
        ("I2", 60, 5, [0.52573, 0, 0.85065]),
        ("I3", 60, 3, [-0.49112, 0.35682, 0.79466]),
        ("I4", 60, 3, [0.49112, 0.35682, 0.79466]),
    ],
)
def test_point_groups_lie_on_relions_axes(name, count, fold, axis):
    operators, known = operators_of(name), Rotation.from_rotvec(2 * np.pi / fold * np.array(axis)).as_matrix()
    assert len(operators) == count and np.abs(operators - known).max((1, 2)).min() < 1e-3


@pytest.mark.usefixtures("no_search")
def test_a_symmetric_model_is_remarked_on_and_its_particles_can_be_expanded(tmp_path):
    data = specimens.two_fold(tmp_path)
    inputs = {**inputs_of(data, latents=None), **FIT}
    (warning,) = spectralchain.run(**inputs, out=data / "plain")["warnings"]
    assert "has C2 symmetry" in warning and "--symmetry C2" in warning
    imposed = mrcfile.read(spectralchain.maps(data / "plain", data / "maps", symmetry="C2", states=1) / "corrected.mrc")
    assert np.corrcoef(imposed[:, 1:, 1:].ravel(), imposed[:, :0:-1, :0:-1].ravel())[0, 1] > 0.99
    summary = spectralchain.run(**inputs, out=data / "expanded", symmetry="C2")
    assert summary["particles"] == 600 and summary["motion_detected"] and not summary["warnings"]
    with np.load(data / "truth.npz") as truth:
        true = truth["trace"][truth["state"]] - specimens.CENTRE
    copies = np.stack([true, np.roll(true, specimens.RESIDUES, 1) * [-1, -1, 1]], 1).reshape(600, -1, 3)
    error = np.linalg.norm(spectralchain.traces(data / "expanded") - specimens.CENTRE - copies, axis=2).mean()
    assert error < 0.6 * np.linalg.norm(true - true.mean(0), axis=2).mean()
    states = spectralchain.states(data / "expanded", data / "states", states=2)
    assert sum(len(read_relion(path)) for path in states.glob("*.star")) == 600
    with pytest.raises(spectralchain.InputError, match="'C0'.*point group"):
        spectralchain.run(**inputs, out=data / "other", symmetry="C0")


@pytest.mark.parametrize("turn, is_symmetric", [([np.pi / 2**0.5, 0, np.pi / 2**0.5], True), ([0, 0, 0], False)])
def test_a_copy_turned_about_any_axis_is_symmetry_and_a_shifted_one_is_not(tmp_path, turn, is_symmetric):
    model = specimens.write(tmp_path, specimens.pair(), count=2) / "model.pdb"
    reference = reference_of(read_structure(model), model)
    first = specimens.pair()[0, : specimens.RESIDUES]
    first = first - first.mean(0) + [0, 80, 0]
    second = Rotation.from_rotvec(turn).apply(first) + (not is_symmetric) * np.array([0, 50, 0])
    reference.trace[:] = np.vstack([first, second])
    assert ("Give --symmetry C2" in unused_symmetry(reference)) == is_symmetric
