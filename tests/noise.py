"""Twenty images of pure noise, for the tests of the engine's parts."""

import numpy as np
import torch

from spectralchain.imaging.band import disc
from spectralchain.imaging.calibration import Calibration
from spectralchain.imaging.ctf import transfer_of
from spectralchain.imaging.images import Images
from spectralchain.imaging.scene import Likelihood, Scene, Views
from spectralchain.runtime.parallel import Team
from spectralchain.simulation import random_particles


def likelihood_of_noise(weights):
    rng, band, ones = np.random.default_rng(0), disc(120.0, 14), np.ones(20)
    particles, spectra = random_particles(20, 60, 2.0, rng), rng.normal(size=(20, 2 * len(band))).astype(np.float32)
    images = Images(band, spectra.view(np.complex64), np.arange(20), transfer_of(particles.optics), Team())
    views = Views(particles.rotations, particles.shifts, particles.optics.magnification, ones, ones)
    return Likelihood(Scene(images, views, torch.from_numpy(weights).float()), Calibration(*np.ones((4, 14)) / 50, 14))
