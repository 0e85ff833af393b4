"""Whole fits of simulated data that have been given the faults and conventions of users' files."""

import csv
from dataclasses import replace

import gemmi
import mrcfile
import numpy as np
import pytest
import torch
from helpers import (
    QUICK,
    copy_of,
    cs_fields,
    edit_images,
    edit_particles,
    error_of,
    inputs_of,
    save_split_cs,
    with_optics,
)
from scipy import ndimage
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.cli import main
from spectralchain.imaging.band import monomials
from spectralchain.imaging.ctf import transfer_of
from spectralchain.readers.relion import read_relion
from spectralchain.simulation import with_pose_errors
from spectralchain.store.results import read_result

pytestmark = pytest.mark.usefixtures("no_plots", "no_search")


@pytest.fixture
def own(data, tmp_path):
    return copy_of(data, tmp_path)


def move_model(data, matrix, shift):
    """About the map's centre."""
    structure, centre = gemmi.read_structure(str(data / "model.pdb")), np.full(3, centre_of(data))
    for site in structure[0].all():
        site.atom.pos = gemmi.Position(*(matrix @ (site.atom.pos.tolist() - centre) + centre + shift))
    structure.write_pdb(str(data / "model.pdb"))


def centre_of(data):
    return read_relion(data / "particles.star").box[0] // 2 * 2.5


def mean_angle(rotations, true):
    return np.degrees(Rotation.from_matrix(rotations @ true.swapaxes(1, 2)).magnitude().mean())


def test_dark_uneven_particles_with_junk_rough_poses_and_a_misplaced_model(own, fit, tmp_path):
    rng, junk = np.random.default_rng(0), np.arange(800) % 20 == 0

    def spoil(images):
        faint = np.where(junk, 0, rng.uniform(0.6, 1, 800))[:, None, None]
        images = -50 * (faint * images + np.sqrt(1 - faint**2) * rng.normal(size=images.shape)) + 300
        images[0] = 7  # a blank image
        return images

    edit_images(own, spoil)
    edit_particles(own, lambda particles: with_pose_errors(particles, 5.0, rng))
    move_model(own, Rotation.from_rotvec([0.08, -0.05, 0.06]).as_matrix(), [3, -2, 2])
    summary, traces = fit(own)
    assert "dark on a bright" in " ".join(summary["checks"]) and summary["contrast_spread"] > 0.05
    assert error_of(own, traces[~junk], ~junk) < 1.15
    with (tmp_path / "run/fit/particles.csv").open() as table:
        listed = np.array([row["status"] == "junk" for row in csv.DictReader(table)])
    assert listed[junk].mean() > 0.9 and listed[~junk].mean() < 0.01
    true, given, refined = (
        np.load(own / "truth.npz"),
        read_relion(own / "particles.star"),
        read_relion(tmp_path / "run/fit/refined_poses.star"),
    )
    assert mean_angle(refined.rotations, true["rotations"]) < 0.7 * mean_angle(given.rotations, true["rotations"])
    assert np.abs(refined.shifts - true["shifts"]).mean() < 0.6 * np.abs(given.shifts - true["shifts"]).mean()


def test_exact_poses_are_left_alone(data, run):
    given, refined = read_relion(data / "particles.star"), read_relion(run / "fit/refined_poses.star")
    assert mean_angle(refined.rotations, given.rotations) < 0.3 and np.abs(refined.shifts - given.shifts).mean() < 0.05


def test_cryosparc_files_give_the_same_models_and_export_their_own_subsets(own, run, tmp_path):
    fields = cs_fields(read_relion(own / "particles.star"), alignment_pixel=1.1)
    spectralchain.run(**inputs_of(own, particles=save_split_cs(own, fields)), out=tmp_path / "run", **QUICK)
    assert np.linalg.norm(spectralchain.traces(tmp_path / "run") - spectralchain.traces(run), axis=2).mean() < 0.05
    assert spectralchain.inspect(tmp_path / "run/fit/refined_poses.star")["problems"] == []
    assert main(["states", str(tmp_path / "run"), "--out", str(tmp_path / "states"), "--states", "2"]) == 0
    subset, state = (
        np.load(tmp_path / "states/state_02.cs"),
        np.loadtxt(tmp_path / "states/states.csv", int, delimiter=",", skiprows=1)[:, 1],
    )
    assert set(subset.dtype.names) == set(fields) and len(read_relion(tmp_path / "states/state_02.star")) == len(subset)
    assert (
        f"  ctf:\n    metafile: '>state_02.cs'\n    num_items: {len(subset)}\n"
        in (tmp_path / "states/state_02.csg").read_text()
    )
    assert all(np.array_equal(subset[name], column[state == 2]) for name, column in fields.items())


def test_results_lie_in_the_maps_frame_even_for_a_model_centred_on_zero(own, fit):
    origin = np.array([200.0, -90.0, 35.0])
    with mrcfile.open(own / "map.mrc", "r+") as volume:
        volume.header.origin = tuple(origin)
    move_model(own, np.eye(3), -centre_of(own))
    summary, traces = fit(own)
    assert "centred on zero" in " ".join(summary["checks"]) and error_of(own, traces - origin) < 1.0


def test_groups_with_other_pixel_sizes_flipped_and_premultiplied_images(own, fit):
    particles, images = read_relion(own / "particles.star"), mrcfile.read(own / "particles.mrcs")
    box, treatment, small = images.shape[1], np.arange(800) % 3, np.arange(800) >= 400
    frequencies = np.stack(np.meshgrid(*[np.fft.fftfreq(box, 2.5)] * 2), -1).reshape(-1, 2)
    ctf = transfer_of(particles.optics).physical(np.arange(800), monomials(frequencies)).numpy().reshape(images.shape)
    spectra = np.fft.fft2(images) * np.choose(treatment[:, None, None], [1, np.sign(ctf), ctf])
    kept = np.r_[:16, -16:0]
    mrcfile.write(own / "particles.mrcs", np.fft.ifft2(spectra).real.astype("f"), overwrite=True)
    mrcfile.write(own / "small.mrcs", np.fft.ifft2(spectra[:, kept][:, :, kept]).real[::-1].astype(np.float16))
    mixed = replace(
        with_optics(particles, treatment=treatment), stacks=["particles.mrcs", "small.mrcs"], stack=small.astype(int),
        image=np.where(small, 799 - particles.image, particles.image), box=np.where(small, 32, box),
        pixel_size=np.where(small, 2.5 * box / 32, 2.5),
    )  # fmt: skip
    edit_particles(own, lambda _: mixed)
    summary, traces = fit(own)
    assert error_of(own, traces) < 1.05 and summary["junk"] == 0


def test_rows_of_one_image_share_a_half_and_a_weight(own, fit, tmp_path):
    """As after symmetry expansion; here the second copy has the same pose."""
    text = (own / "particles.star").read_text().rstrip()
    (own / "particles.star").write_text(text + "\n" + "\n".join(text.splitlines()[-800:]) + "\n")
    np.save(own / "latents.npy", np.tile(np.load(own / "latents.npy"), (2, 1)))
    summary, traces = fit(own)
    held_out = read_result(tmp_path / "run").held_out
    assert np.array_equal(held_out[:800], held_out[800:]) and held_out.sum() == 160
    assert "symmetry expansion" in " ".join(summary["checks"]) and error_of(own, traces[800:]) < 1.0


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda data: move_model(data, np.diag([1.0, 1, -1]), 0), "wrong hand"),
        (lambda data: move_model(data, -Rotation.from_rotvec([1.5, 0.8, 0]).as_matrix(), 40), "wrong hand"),
        (lambda data: edit_particles(data, lambda p: replace(p, pixel_size=p.pixel_size * 1.3)), "pixel size"),
        (lambda data: edit_particles(data, lambda p: replace(p, pixel_size=p.pixel_size * 2)), "about 0.[45]. times"),
        (lambda data: edit_images(data, lambda images: np.roll(images, 1, 0)), "out of order with the stack"),
    ],
    ids=["hand", "hand and frame", "pixel size", "binning", "order"],
)
def test_a_model_that_does_not_match_the_images_stops_the_run(own, fit, fault, message):
    fault(own)
    with pytest.raises(spectralchain.InputError, match=f"model.pdb does not match.*{message}"):
        fit(own)


def test_a_model_of_half_the_particle_is_completed_rather_than_inflated(own, fit):
    lines = (own / "model.pdb").read_text().splitlines(True)
    (own / "model.pdb").write_text(
        "".join(line for line in lines if line.startswith("ATOM") and int(line[22:26]) < 115)
    )
    summary, traces = fit(own, eigenvectors=4)
    with np.load(own / "truth.npz") as truth:
        true, reference = truth["trace"][truth["state"], :114], truth["trace"][0, :114]
    assert np.linalg.norm(traces - true, axis=2).mean() < 0.5 * np.linalg.norm(reference - true, axis=2).mean()
    assert 70 < summary["unmodelled"][0]["like_residues"] < 130 and abs(summary["swelling"] - 1) < 0.05


def test_images_with_nan_are_all_named_and_set_aside(own, fit, tmp_path):
    with mrcfile.mmap(own / "particles.mrcs", "r+") as stack:
        stack.data[41, 3, 3], stack.data[700] = np.nan, np.inf
    summary, traces = fit(own)
    assert "particles.mrcs: 42, 701; from 1" in summary["warnings"][0] and error_of(own, traces) < 1
    assert np.flatnonzero(read_result(tmp_path / "run").junk).tolist() == [41, 700]


def test_a_large_box_has_no_hidden_limit(trace_models, fit, tmp_path):
    data = spectralchain.simulate(tmp_path / "data", model=trace_models, count=120, box=380, pixel_size=0.35, snr=0.02)
    assert error_of(data, fit(data, eigenvectors=3)[1]) < 1.4


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_missing_gpu_is_named(data, fit):
    with pytest.raises(spectralchain.InputError, match="device 'cuda' cannot be used.*--device cpu"):
        fit(data, device="cuda")


@pytest.mark.parametrize("offset", [0, 1], ids=["centred on N // 2", "as RELION centres it"])
def test_an_odd_box_works_with_either_centre(own, run, fit, tmp_path, offset):
    edit_images(own, lambda images: images[:, :-1, :-1] if offset else images[:, 1:, 1:])
    edit_particles(own, lambda particles: replace(particles, box=particles.box - 1))
    summary, traces = fit(own, eigenvectors=3, resolution=10.0, refine_poses=False)
    assert f"N // 2 + {offset}" in " ".join(summary["checks"]) and error_of(own, traces) < 1.2
    given, refined = read_relion(own / "particles.star"), read_relion(tmp_path / "run/fit/refined_poses.star")
    np.testing.assert_allclose(refined.shifts, given.shifts, atol=1e-4)
    if offset:
        folders = (
            spectralchain.maps(tmp_path / "run", tmp_path / "odd", states=1),
            spectralchain.maps(run, tmp_path / "even", states=1),
        )
        odd, even = (ndimage.gaussian_filter(mrcfile.read(each / "uncorrected.mrc"), 1).ravel() for each in folders)
        assert np.corrcoef(odd, even)[0, 1] > 0.99 and odd @ even / (even @ even) == pytest.approx(1, abs=0.1)


def test_a_map_that_was_cut_off_centre_leaves_the_results_where_the_model_is(own, fit):
    with mrcfile.new(own / "map.mrc", mrcfile.read(own / "map.mrc")[2:-8, 6:-2, 8:], overwrite=True) as volume:
        volume.voxel_size, volume.nstart = 2.5, (8, 6, 2)
    summary, traces = fit(own, eigenvectors=3, resolution=10.0)
    assert "not the particles' centre" in summary["warnings"][0] and error_of(own, traces) < 1.2


def test_a_map_with_the_wrong_voxel_size_is_refused(own, fit):
    with mrcfile.open(own / "map.mrc", "r+") as volume:
        volume.voxel_size = 1.0
    with pytest.raises(spectralchain.InputError, match="map.mrc is .* Å wide, but the images .*voxel size"):
        fit(own)
