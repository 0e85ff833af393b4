"""The checks that precede the fit each name their own cause, and few images are not overfitted."""

import re
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from helpers import QUICK, ROOT, copy_of, edit_images, edit_particles, error_of, inputs_of, with_optics

import spectralchain
from spectralchain.imaging.band import monomials
from spectralchain.imaging.ctf import transfer_of
from spectralchain.readers.relion import read_relion
from spectralchain.records import CTF_PHASE_FLIPPED
from spectralchain.store.results import read_losses

pytestmark = pytest.mark.usefixtures("no_plots", "no_search")


@pytest.fixture
def own(data, tmp_path):
    return copy_of(data, tmp_path)


def flip_phases(data):
    particles = read_relion(data / "particles.star")
    frequencies = np.stack(np.meshgrid(*[np.fft.fftfreq(particles.box[0], 2.5)] * 2), -1).reshape(-1, 2)
    ctf = transfer_of(particles.optics).physical(np.arange(len(particles)), monomials(frequencies)).numpy()
    edit_images(data, lambda images: np.fft.ifft2(np.fft.fft2(images) * np.sign(ctf).reshape(images.shape)).real)


def change_defocus(data, change):
    edit_particles(data, lambda particles: with_optics(particles, defocus=change(particles.optics.defocus)))


def refusal(data, folder, **settings):
    """The message of a run that stops before any fit."""
    with pytest.raises(spectralchain.InputError) as caught:
        spectralchain.run(**inputs_of(data), out=folder / "refused", **{**QUICK, **settings})
    assert read_losses(folder / "refused") == []
    return str(caught.value)


def test_unmarked_phase_flipping_is_found_and_fitted(own, fit, tmp_path):
    flip_phases(own)
    summary, traces = fit(own)
    assert summary["phase_flipped"] and "phase-flipped, although nothing marks" in " ".join(summary["checks"])
    assert error_of(own, traces) < 1.0 and summary["warnings"] == []
    assert np.array_equal(fit(own, phase_flipped="yes")[1], traces)
    assert "are phase-flipped. Give --phase-flipped yes" in refusal(own, tmp_path, phase_flipped="no")


def test_a_false_mark_of_phase_flipping_is_not_overruled_but_named(own, tmp_path):
    edit_particles(own, lambda particles: with_optics(particles, treatment=np.full(800, CTF_PHASE_FLIPPED)))
    assert "not phase-flipped. Give --phase-flipped no" in refusal(own, tmp_path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda defocus: 4 * defocus, "defocus were about 0.2[4-6] times"),
        (lambda defocus: defocus[::-1], "another particle's"),
    ],
    ids=["scaled", "shuffled"],
)
def test_a_wrong_ctf_is_named(own, tmp_path, change, cause):
    change_defocus(own, change)
    assert re.search(f"The CTF does not match the images.*{cause}", refusal(own, tmp_path))


@pytest.mark.parametrize("stated", [2.37, 2.63, 2.9])
def test_a_wrong_pixel_size_is_named_with_the_one_that_fits(own, tmp_path, stated):
    message = refusal(own, tmp_path, pixel_size=stated)
    assert float(re.search(r"pixel size is not .* but about ([\d.]+) Å", message)[1]) == pytest.approx(2.5, rel=0.015)


def test_a_wrong_pixel_size_is_found_even_if_the_ctf_was_estimated_with_it(tmp_path):
    data = spectralchain.simulate(tmp_path / "data", count=1000, snr=0.15, pixel_size=2.5)
    edit_particles(data, lambda p: replace(p, pixel_size=p.pixel_size * 1.07, shifts=p.shifts * 1.07))
    change_defocus(data, lambda defocus: defocus * 1.07**2)
    message = refusal(data, tmp_path, resolution=None)
    assert float(re.search(r"fine detail says.* about ([\d.]+) Å", message)[1]) == pytest.approx(2.5, rel=0.02)


def test_the_blur_of_a_wobbling_molecule_is_not_taken_for_a_wrong_pixel_size(tmp_path, monkeypatch):
    """The paper's images, in which all of the molecule turns about one residue. Its docked pieces swell by 5%."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from experiments import tables

    frames = tables.held_at(tables.adenylate_kinase(), 111)
    tables._write_data(tmp_path, frames, tables.TABLE_1[0], 4000, np.random.default_rng(0))
    assert not spectralchain.run(**inputs_of(tmp_path, map=None), out=tmp_path / "run", validation=False)["warnings"]


def test_without_the_check_the_fault_is_a_warning(data, fit):
    assert "pixel size is not 2.65 Å" in fit(data, pixel_size=2.65, match_check=False, eigenvectors=2)[0]["warnings"][0]


def test_images_that_show_nothing_of_the_model_give_no_finding_when_forced(own, fit):
    edit_images(own, lambda images: np.random.default_rng(0).normal(size=images.shape))
    summary, traces = fit(own, match_check=False, validation=True, eigenvectors=2)
    assert not summary["motion_detected"] and not summary["composition_detected"] and not summary["unmodelled"]
    assert "do not agree with their own poses" in summary["warnings"][0] and np.isfinite(traces).all()


def test_few_images_leave_a_right_model_alone_and_no_phase_gets_worse(fit, tmp_path):
    """120 noisy images of 400 beads, with latents that are drawn from those images."""
    moving = spectralchain.simulate(tmp_path / "moving", count=1)
    data = spectralchain.simulate(tmp_path / "data", model=moving / "model.pdb", count=120, snr=0.05, pixel_size=2.5)
    summary, traces = fit(data, latents=None, validation=True, resolution=None)
    assert not summary["motion_detected"] and not summary["composition_detected"] and error_of(data, traces) < 0.3
    phases = [list(group) for _, group in groupby(read_losses(tmp_path / "run"), lambda loss: loss.phase)]
    assert len(phases) >= 3 and all(phase[-1].held_out <= phase[0].held_out for phase in phases)
