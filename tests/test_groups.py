"""How a data set was put together is never reported as a finding."""

from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import specimens
from helpers import QUICK, atom_line, copy_of, edit_images, edit_particles, error_of, inputs_of, with_optics
from scipy import ndimage
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.overlaps import duplicates_warning, overlaps_of
from spectralchain.readers.relion import read_relion
from spectralchain.records import OpticsGroup, Picks
from spectralchain.simulation import random_particles
from spectralchain.store.folder import finished
from spectralchain.store.results import read_adjustments
from spectralchain.validation.split import divide

pytestmark = pytest.mark.usefixtures("no_plots")
SECOND = np.arange(900) >= 550


def in_two_groups(particles):
    return with_optics(particles, group=SECOND.astype(int), groups=(OpticsGroup("old"), OpticsGroup("new")))


def into_a_second_stack(data, rows, change, **fields):
    images = mrcfile.read(data / "particles.mrcs")
    mrcfile.write(data / "second.mrcs", np.float32(change(images)))
    edit_particles(data, lambda each: replace(each, stacks=[*each.stacks, "second.mrcs"], stack=1 * rows, **fields))


def test_a_class_out_of_register_is_no_motion(fit, tmp_path):
    data, turn = specimens.write(tmp_path / "data", specimens.pair()), Rotation.from_rotvec([0.12, 0, 0.16])

    def misaligned(particles):
        rotations = np.where(SECOND[:, None, None], particles.rotations @ turn.as_matrix(), particles.rotations)
        shifts = particles.shifts + SECOND[:, None] * (rotations @ [0, 4.0, 0])[:, :2]
        return replace(particles, rotations=rotations, shifts=shifts, classes=1 + SECOND)

    edit_particles(data, misaligned)
    summary, traces = fit(data, latents=None, validation=True)
    assert not summary["motion_detected"] and error_of(data, traces) < 0.4
    assert "class 2 by 11." in summary["warnings"][0] and len(summary["warnings"]) == 1


def test_classes_that_differ_in_a_domain_are_left_alone_and_named(fit, tmp_path):
    data = specimens.write(tmp_path / "data", specimens.petals(4)[[0, 8]], snr=1.0)
    edit_particles(data, lambda particles: replace(particles, classes=1 + np.load(data / "truth.npz")["state"]))
    summary, _ = fit(data, latents=None, validation=True)
    assert summary["motion_detected"] and not any("register" in each for each in summary["warnings"])
    assert any("follow the input classes (rlnClassNumber)" in each for each in summary["warnings"])


def test_a_pixel_size_that_is_off_in_one_group_is_no_motion(fit, tmp_path):
    data, scale = specimens.write(tmp_path / "data", specimens.pair(), snr=0.5), 1 + 0.03 * SECOND

    def misstated(particles):
        particles = with_optics(in_two_groups(particles), defocus=particles.optics.defocus * scale[:, None] ** 2)
        return replace(particles, pixel_size=particles.pixel_size * scale, shifts=particles.shifts * scale[:, None])

    edit_particles(data, misstated)
    assert not fit(data, latents=None, validation=True)[0]["motion_detected"]
    assert read_adjustments(finished(tmp_path / "run", "fit")).scale == pytest.approx(scale, abs=0.006)


@pytest.mark.usefixtures("no_search")
def test_a_faint_stack_of_opposite_contrast_is_used_in_the_fit_and_the_maps(data, fit, tmp_path):
    own, rows, rng = copy_of(data, tmp_path), np.arange(800) >= 440, np.random.default_rng(0)
    into_a_second_stack(own, rows, lambda images: rng.normal(0, 3**0.5 * images.std(), images.shape) - images)
    summary, traces = fit(own)
    assert summary["junk"] < 8 and "second.mrcs is the opposite" in summary["warnings"][0]
    gain = read_adjustments(finished(tmp_path / "run", "fit")).gain
    assert gain[-1] / gain[0] == pytest.approx(-0.5, abs=0.07) and error_of(own, traces) < 1.1
    density = mrcfile.read(spectralchain.maps(tmp_path / "run", tmp_path / "maps", states=1) / "corrected.mrc")
    assert np.corrcoef(ndimage.gaussian_filter(density, 1).ravel(), mrcfile.read(own / "map.mrc").ravel())[0, 1] > 0.7


@pytest.mark.usefixtures("no_search")
def test_a_few_coarse_images_do_not_limit_the_others(data, fit, tmp_path):
    own, rows = copy_of(data, tmp_path), np.arange(800) >= 760
    box = read_relion(own / "particles.star").box[0]
    small = box // 4 * 2
    kept = np.ix_(range(800), *[np.r_[: small // 2, -small // 2 : 0]] * 2)
    sizes = {"box": np.where(rows, small, box), "pixel_size": np.where(rows, 2.5 * box / small, 2.5)}
    into_a_second_stack(own, rows, lambda images: np.fft.ifft2(np.fft.fft2(images)[kept]).real, **sizes)
    summary, traces = fit(own, resolution=6.0)
    assert summary["resolution"] < 6.3 and summary["junk"] == 0 and error_of(own, traces) < 1


@pytest.mark.usefixtures("no_search")
def test_a_noise_of_another_colour_is_levelled(fit, tmp_path):
    data, rng = specimens.write(tmp_path / "data", specimens.pair()), np.random.default_rng(0)
    coarse = ndimage.gaussian_filter(rng.normal(0, 12, (900, 44, 44)), (0, 1.5, 1.5))
    edit_images(data, lambda images: images + coarse * SECOND[:, None, None])
    edit_particles(data, in_two_groups)
    summary, _ = fit(data, latents=None, validation=True)
    assert not summary["motion_detected"] and summary["junk"] < 10 and summary["contrast_spread"] < 0.1


@pytest.mark.usefixtures("no_search")
def test_a_lost_phase_shift_is_named(fit, tmp_path, monkeypatch):
    def with_a_plate(count, *rest):
        return with_optics(random_particles(count, *rest), phase_shift=np.linspace(0.7, 2.3, count))

    monkeypatch.setattr(specimens, "random_particles", with_a_plate)
    data = specimens.write(tmp_path / "data", specimens.pair(), count=400)
    edit_particles(data, lambda particles: with_optics(particles, phase_shift=np.zeros(400)))
    with pytest.raises(spectralchain.InputError, match=r"phase shift were about \+90°.*rlnPhaseShift"):
        fit(data)


@pytest.mark.usefixtures("no_search")
def test_dihedral_axes_are_the_models_and_a_wrong_group_is_refused(fit, tmp_path):
    unit = specimens.pair()[0, 115:165]
    turns = Rotation.from_euler("zyz", [(a, b, 20) for b in (0, 180) for a in (0, 120, 240)], degrees=True)
    chains = (unit - unit.mean(0) + [17, 6, 11]) @ turns.as_matrix().transpose(0, 2, 1)
    data = specimens.write(tmp_path / "data", chains.reshape(1, -1, 3), count=120, snr=0.3)
    rows = ((name, number, point) for name, chain in zip("ABCDEF", chains) for number, point in enumerate(chain, 1))
    lines = (atom_line("CA", "ALA", name, number, point + specimens.CENTRE) for name, number, point in rows)
    (data / "model.pdb").write_text("".join(lines))
    with pytest.raises(spectralchain.InputError, match="do not have C5 symmetry"):
        fit(data, latents=None, symmetry="C5")
    summary, traces = fit(data, latents=None, symmetry="D3", validation=True)
    assert not summary["motion_detected"] and error_of(data, traces, [0]) < 0.3


@pytest.mark.usefixtures("no_search")
def test_residues_beyond_the_box_stay_out_of_every_average(data, fit, tmp_path):
    own, plain = copy_of(data, tmp_path), fit(data, validation=True)[0]
    atoms = [line for line in (own / "model.pdb").read_text().splitlines(True) if line.startswith("ATOM")]
    points = np.array([[float(line[start : start + 8]) for start in (30, 38, 46)] for line in atoms])
    outward = (points[-1] - points.mean(0)) / np.linalg.norm(points[-1] - points.mean(0))
    zigzag = (points[-1] + 3.4 * step * outward + step % 2 * np.cross(outward, [0, 0, 1.6]) for step in range(1, 41))
    tail = [atom_line("CA", "GLY", "A", number, point) for number, point in enumerate(zigzag, 215)]
    (own / "model.pdb").write_text("".join(atoms + tail))
    summary = spectralchain.run(**inputs_of(own), out=tmp_path / "tailed", **QUICK)
    assert summary["without_density"] in [[f"A:{first}-254"] for first in range(214, 219)]
    for name in ("mean_uncertainty", "largest_motion", "largest_travel"):
        assert summary[name] == pytest.approx(plain[name], rel=0.3)


def picked(count, place, filament=-1):
    particles = random_particles(count, 48, 2.0, np.random.default_rng(0))
    picks = Picks(["a/mic.mrc", "b/mic.mrc"], 2 * np.arange(count) // count, place, np.broadcast_to(filament, count))
    return with_optics(replace(particles, picks=picks), defocus=np.full((count, 2), 1e4))


def test_picks_of_one_particle_are_one_and_stay_on_one_side():
    rows, offsets = np.tile(np.arange(200), 2), np.random.default_rng(1).integers(-15, 15, (400, 2))
    particles = replace(picked(400, 100.0 * np.column_stack(np.divmod(rows, 20)) + offsets), shifts=2.0 * offsets)
    overlaps = overlaps_of(particles)
    split = divide(overlaps, np.random.default_rng(2).integers(2, size=400), np.ones(400, bool), 0)
    assert split.image_ids.tolist() == rows.tolist() and np.array_equal(*split.half.reshape(2, -1))
    assert "200 of the 400 images are duplicate picks" in duplicates_warning(particles, overlaps)


def test_placeholder_coordinates_are_no_duplicates():
    assert overlaps_of(picked(400, np.zeros((400, 2)))).stretch.tolist() == list(range(400))


def test_lopsided_half_sets_are_drawn_anew_with_filaments_whole():
    rows = np.arange(600)
    overlaps = overlaps_of(picked(600, np.column_stack([rows % 20 * 3.0, rows // 20 * 100.0]), rows // 20))
    split = divide(overlaps, 1 * (rows >= 580), np.ones(600, bool), 0)
    assert split.half.sum() == 300 and not np.ptp(split.half.reshape(30, 20), axis=1).any()
    assert split.image_ids.tolist() == rows.tolist() and "of 580 and 20 particles" in split.notes[0]


def test_few_particles_are_less_sure_than_many(data, fit, tmp_path):
    own, many = copy_of(data, tmp_path), fit(data, validation=True)[0]
    edit_particles(own, lambda particles: particles.take(np.arange(90)))
    np.save(own / "latents.npy", np.load(own / "latents.npy")[:90])
    few = spectralchain.run(**inputs_of(own), out=tmp_path / "few", **QUICK)
    assert few["motion_detected"] and few["mean_uncertainty"] > many["mean_uncertainty"]
    assert any("90 particles show only the main motion" in each for each in few["warnings"])
