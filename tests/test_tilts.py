"""Tilt series: their files, their fit, and what is made of it."""

import csv
import json
import pickle
import shutil
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import torch
from helpers import QUICK, error_of, inputs_of, shell_correlation
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain import InputError
from spectralchain.imaging.ctf import transfer_for
from spectralchain.imaging.projection import cameras_of, project
from spectralchain.readers.latents import in_particle_order, read_latents
from spectralchain.readers.particles import read_particles, survey_particles
from spectralchain.readers.relion import star_blocks
from spectralchain.readers.star import read_star, star_text
from spectralchain.settings import ParticleSettings
from spectralchain.simulation import Specimen, random_particles, write_stack
from spectralchain.store.folder import DESCRIPTION, finished, read_summary
from spectralchain.tilt_simulation import as_series
from spectralchain.workflow.fitted_images import read_fitted_images
from spectralchain.workflow.loading import band_for, spectrum_reader

COUNT, TILTS, SET = 240, 7, "optimisation_set.star"


def read(path, **settings):
    return read_particles(path, ParticleSettings(**settings))


def rewritten(path, change):
    """change({block: {column: values}})"""
    blocks = {table.name: table.read([], table.columns) for table in read_star(path)}
    change(blocks)
    path.write_text(star_text(blocks))


@pytest.fixture(scope="module")
def series(trace_models, tmp_path_factory):
    settings = {"count": COUNT, "tilts": TILTS, "snr": 0.1, "pixel_size": 4.0, "pose_error": 3.0, "box": 48}
    return spectralchain.simulate(tmp_path_factory.mktemp("series"), model=trace_models, **settings)


@pytest.fixture(scope="module")
def fitted(series):
    spectralchain.run(
        **inputs_of(series, particles=series / SET, latents=None), **QUICK, out=series.with_name("tilted")
    )
    return series.with_name("tilted")


@pytest.fixture
def copy(series, tmp_path):
    return shutil.copytree(series, tmp_path / "copy")


def test_an_image_has_the_pose_and_the_defocus_that_relion_gives_it(tmp_path):
    """By hand: S turns x to -y, so c - S o is (100, 3, 0), and a tilt by 30° about y lowers that by 50 Å."""
    (tmp_path / "run_data.star").write_text(
        "data_general\n_rlnTomoSubTomosAre2DStacks 1\ndata_particles\nloop_\n_rlnTomoName\n_rlnImageName\n"
        "_rlnTomoVisibleFrames\n_rlnAngleRot\n_rlnAngleTilt\n_rlnAnglePsi\n_rlnTomoSubtomogramPsi\n_rlnOriginXAngst\n"
        "_rlnOriginYAngst\n_rlnOriginZAngst\n_rlnCenteredCoordinateXAngst\n_rlnCenteredCoordinateYAngst\n"
        "_rlnCenteredCoordinateZAngst\nTS a.mrcs [0,1,1] 0 90 0 90 3 0 0 100 0 0\n"
    )
    (tmp_path / "run_tomograms.star").write_text(
        "data_global\nloop_\n_rlnTomoName\n_rlnTomoHand\n_rlnTomoTiltSeriesStarFile\nTS -1 TS.star\n"
    )
    (tmp_path / "TS.star").write_text(
        "data_TS\nloop_\n_rlnTomoYTilt\n_rlnTomoZRot\n_rlnDefocusU\n_rlnDefocusV\n_rlnMicrographPreExposure\n"
        "0 0 1e4 1e4 0\n30 90 2e4 21000 6\n60 0 3e4 3e4 3\n"
    )
    facts = spectralchain.inspect(tmp_path / "run_data.star")
    assert (facts["count"], facts["images"], facts["first_image"], facts["first_dose"]) == (1, 2, 1, 6)
    assert facts["first_defocus"] == pytest.approx([20_050, 21_050]) and facts["first_shift"] == pytest.approx([3, 0])
    root = np.sqrt(3) / 2
    np.testing.assert_allclose(facts["first_rotation"], [[0, 0, -1], [0.5, root, 0], [root, -0.5, 0]], atol=1e-6)


def as_old_warp(folder):
    """Coordinates in pixels, matrices for angles, a hand of the other sign, and a blank first tilt in every stack."""

    def particles(blocks):
        rows = blocks["particles"]
        for axis, half in zip("XYZ", (2000, 2000, 600)):
            rows[f"rlnCoordinate{axis}"] = (rows.pop(f"rlnCenteredCoordinate{axis}Angst").astype(float) + half) / 4
        rows["rlnTomoVisibleFrames"] = np.array([f"[0{each[2:]}" for each in rows["rlnTomoVisibleFrames"]])

    def tomograms(blocks):
        for tilts in list(blocks.values())[1:]:
            angles = np.column_stack([tilts.pop("rlnTomoZRot"), tilts.pop("rlnTomoYTilt")]).astype(float)
            for axis, rows in zip("XYZ", Rotation.from_euler("ZY", angles, degrees=True).as_matrix().swapaxes(0, 1)):
                tilts[f"rlnTomoProj{axis}"] = np.array([f"[{x},{y},{z},0]" for x, y, z in rows])

    rewritten(folder / "particles.star", particles)
    rewritten(folder / "tomograms.star", tomograms)


def test_warps_form_gives_the_same_images_and_they_decide_the_sign_of_the_depth(series, copy):
    as_old_warp(copy)
    found, true = read(copy / SET), read(series / SET).by_image()
    images, true = found.by_image(), true.take(np.flatnonzero(true.image > 0))
    assert "with the other sign" in found.notes[0] and not read(series / SET).notes
    assert np.array_equal(images.image, true.image)
    np.testing.assert_allclose(images.optics.defocus, true.optics.defocus, atol=0.01)
    np.testing.assert_allclose(images.rotations, true.rotations, atol=1e-6)


@pytest.mark.parametrize(
    "fault, message",
    [
        ("stack", r"1 of 240 image stacks are missing. 'stacks/000007.mrcs'"),
        ("depth", r"000007.mrcs holds 5 images, which fits neither the 7 that rlnTomoVisibleFrames flags nor the 7"),
        ("tomogram", r"The tomogram TS_01 is not listed in .*tomograms.star"),
        ("series", r"The tilt series gone.star, which .*tomograms.star names for TS_01, is missing"),
        ("volumes", r"3D subtomograms.*--2d"),
    ],
)
def test_each_fault_of_a_set_gets_one_message(copy, fault, message):
    stack, tomograms = copy / "stacks/000007.mrcs", copy / "tomograms.star"
    if fault == "stack":
        stack.unlink()
    elif fault == "depth":
        mrcfile.write(stack, mrcfile.read(stack)[:5], overwrite=True)
    elif fault == "tomogram":
        tomograms.write_text(tomograms.read_text().replace("\nTS_01 ", "\nTS_09 "))
    elif fault == "series":
        rewritten(
            tomograms,
            lambda blocks: blocks["global"].update(rlnTomoTiltSeriesStarFile=np.array(["gone.star", *[""] * 5])),
        )
    else:
        rewritten(
            copy / "particles.star", lambda blocks: blocks["general"].update(rlnTomoSubTomosAre2DStacks=np.zeros(1))
        )
    assert len(survey_particles(copy / SET, ParticleSettings()).problems) == 1
    with pytest.raises(InputError, match=message):
        read(copy / SET)


def test_premultiplied_images_have_the_transfer_that_they_are_given_on_both_paths(series):
    particles, truth = read(series / SET), np.load(series / "truth.npz")
    band, images = band_for(particles, 14.0), np.flatnonzero(particles.tilts.dose < 40)
    transfer, terms = transfer_for(particles), band.terms
    values = transfer.effective(images, terms)
    plain = transfer.series.effective(images, terms.double(), transfer.physical(images, terms).double())
    np.testing.assert_allclose(values, plain, atol=1e-4)
    views = replace(particles, rotations=truth["rotations"], shifts=truth["shifts"]).by_image().take(images)
    points = torch.from_numpy(truth["trace"][truth["state"][particles.owner[images]]] - 96)
    clean = project(
        points, torch.ones(214), cameras_of(views.rotations, views.shifts, views.optics.magnification), band
    )
    clean *= torch.from_numpy(np.exp(-2 * (np.pi * 2.5) ** 2 * band.squares))
    seen = spectrum_reader(particles, band)(images)
    cross, power = (clean.conj() * seen).real * values, (clean.abs() * values) ** 2
    gains = [cross[own].sum() / power[own].sum() for own in (values < 0.4, values > 0.7)]
    assert gains[0] / gains[1] == pytest.approx(1, abs=0.2)


def test_a_particles_tilts_give_it_one_shape_and_one_better_pose(series, fitted):
    summary, truth = read_summary(fitted), np.load(series / "truth.npz")
    assert summary["motion_detected"] and (summary["particles"], summary["tilts"]) == (COUNT, COUNT * TILTS)
    assert error_of(series, spectralchain.traces(fitted)) < 1.3 and summary["warnings"] == []
    for name in ("stacks", "tomograms.star"):
        (fitted / "fit" / name).symlink_to(series / name)
    shutil.copy(fitted / "fit/refined_poses.star", fitted / "fit/particles.star")
    before, after = (read(folder / "particles.star") for folder in (series, fitted / "fit"))
    turns = [
        Rotation.from_matrix(each.rotations.swapaxes(1, 2) @ truth["rotations"]).magnitude() for each in (before, after)
    ]
    shifts = [each.tilts.located.origins[:, :2] - truth["shifts"] for each in (before, after)]
    assert turns[1].mean() < 0.8 * turns[0].mean() and shifts[1].std() < 0.6 * shifts[0].std()


def test_states_are_sets_of_their_own_and_have_places_in_the_tomograms(series, fitted, tmp_path):
    spectralchain.states(fitted, tmp_path, states=2, relax=False)
    whole, second = read(series / SET), read(tmp_path / f"state_02_{SET}")
    with (tmp_path / "positions.csv").open() as table:
        rows = list(csv.DictReader(table))
    own = np.flatnonzero([row["state"] == "2" for row in rows])
    assert len(own) > 100 and np.array_equal(
        second.by_image().optics.defocus, whole.take(own).by_image().optics.defocus
    )
    np.testing.assert_allclose(
        [[float(row[axis]) for axis in "xyz"] for row in rows], whole.tilts.located.places, atol=0.06
    )
    spheres = (tmp_path / rows[0]["script"]).with_suffix(".bild").read_text()
    assert spheres.count(".sphere") == sum(row["tomogram"] == rows[0]["tomogram"] for row in rows)


def test_maps_use_all_the_tilts(series, fitted, tmp_path):
    spectralchain.maps(fitted, tmp_path, states=1, grouping="steps")
    found, true = (mrcfile.read(path) for path in (tmp_path / "uncorrected.mrc", series / "map.mrc"))
    assert shell_correlation(found, true)[2:10].mean() > 0.95


def test_maps_need_no_fading_where_a_failed_check_left_it_unmeasured(fitted, tmp_path):
    stage = finished(shutil.copytree(fitted, tmp_path / "run"), "fit")
    (stage.folder / DESCRIPTION).write_text(json.dumps({**stage.description, "fading": []}))
    images = read_fitted_images(stage, None, ParticleSettings())
    assert np.array_equal(images.transfer.series.actual, transfer_for(images.particles).series.actual)


def test_a_row_for_each_tilt_in_any_order_and_a_fading_that_the_file_understates(
    data, fit, no_plots, no_search, tmp_path
):
    rng, truth = np.random.default_rng(0), np.load(data / "truth.npz")
    whole, state = as_series(random_particles(150, 40, 3.0, rng), 7, rng), truth["state"][:150]
    centre = truth["trace"].mean((0, 1))
    write_stack(tmp_path / "a.mrcs", Specimen(truth["trace"] - centre, np.ones(214), 2.5), state, whole, 0.08, rng)
    images = replace(whole.by_image(), stacks=["a.mrcs"], stack=np.zeros(1050, int), image=np.arange(1050), picks=None)
    blocks = star_blocks(images)
    blocks["particles"].update(rlnGroupName=np.char.mod("p%d", whole.owner), rlnCtfBfactor=-4 * whole.tilts.dose)
    # Some tilts are lost, and the first of each particle still come in the particles' order.
    rows = np.flatnonzero((whole.tilts.image == 0) | (rng.random(1050) > 0.15))
    rows = rows[np.argsort(whole.tilts.image[rows], kind="stable")]
    blocks["particles"] = {name: column[rows] for name, column in blocks["particles"].items()}
    (tmp_path / "a.star").write_text(star_text(blocks))
    np.save(tmp_path / "z.npy", np.load(data / "latents.npy")[:150])
    summary, traces = fit(data, particles=tmp_path / "a.star", latents=tmp_path / "z.npy", map=None)
    assert error_of(data, traces - 60 + centre, slice(150)) < 1.3
    (sentence,) = [each for each in summary["checks"] if "the last tilts keep" in each]
    measured, stated = (int(each.split()[-1]) for each in sentence.split("%")[:2])
    assert abs(measured - 14) < 5 and stated > 35
    spectralchain.states(tmp_path / "run", tmp_path / "states", states=2, relax=False)
    parts = [read(tmp_path / f"states/state_0{number}.star") for number in (1, 2)]
    assert sum(len(each.owner) for each in parts) == len(rows) and sum(map(len, parts)) == 150


def test_premultiplied_images_are_recognised_in_a_file_that_has_lost_the_mark(series, tmp_path):
    whole = read(series / SET)
    blocks = star_blocks(whole.by_image())
    blocks["optics"]["rlnCtfDataAreCtfPremultiplied"] *= 0
    blocks["particles"].update(rlnGroupName=whole.owner, rlnMicrographPreExposure=whole.tilts.dose)
    (tmp_path / "a.star").write_text(star_text(blocks))
    assert spectralchain.inspect(tmp_path / "a.star")["premultiplied"]


def test_latents_are_matched_in_each_programs_own_order(series, tmp_path):
    particles, own = read(series / SET), np.arange(COUNT, dtype=float)[:, None]
    names, kept = particles.tilts.located.names, np.arange(5, COUNT, 2)
    np.save(tmp_path / "latent_coords.npy", own[sorted(range(COUNT), key=names.__getitem__)])
    (tmp_path / "z.pkl").write_bytes(pickle.dumps(own))
    (tmp_path / "z.train.pkl").write_bytes(pickle.dumps(own[kept]) + pickle.dumps(0 * own[kept]))
    (tmp_path / "a_tomodrgn_preprocessed.star").write_text(
        star_text({"particles": {"rlnTomoParticleName": names[kept]}})
    )
    cryodrgn, recovar, tomodrgn = (
        in_particle_order(read_latents(tmp_path / name), particles)
        for name in ("z.pkl", "latent_coords.npy", "z.train.pkl")
    )
    assert np.array_equal(cryodrgn, own) and np.array_equal(recovar, own)
    assert np.array_equal(tomodrgn[kept], own[kept]) and np.isnan(tomodrgn).sum() == COUNT - len(kept)


def test_latents_in_a_wrong_order_are_caught(series, no_plots, no_search, tmp_path):
    np.save(tmp_path / "z.npy", np.load(series / "latents.npy")[np.argsort(read(series / SET).tilts.located.names)])
    files = inputs_of(series, particles=series / SET, latents=tmp_path / "z.npy")
    summary = spectralchain.run(**files, **QUICK, refine_poses=False, out=tmp_path / "run")
    assert not summary["motion_detected"] and any("RECOVAR sorts" in each for each in summary["warnings"])
