"""A model of the camera from single frames alone, until the registered stack can give a better."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sr_dask.imaging.blur import Psf
from sr_dask.imaging.spectrum import TYPICAL_OPTICS_PX, fit_optics
from sr_dask.reconstruction.calibration import LayerModel
from sr_dask.registration.alignment import Alignment

NOISE_RANGE = (0.7, 10.0)  # one frame's noise over the stack's. Cloud and haze only look quiet


def first_model(alignment: Alignment, bands: tuple[int, ...]) -> LayerModel:
    chosen = list(bands)
    levels, noises, gradients = [], [], []
    for frame in alignment.placed.values():
        gain, offset = frame.brightness.gain[chosen], frame.brightness.offset[chosen]
        levels.append(frame.statistics.level[chosen] * gain + offset)
        noises.append(frame.statistics.noise[chosen] * gain)
        gradients.append(frame.statistics.gradients[np.ix_(chosen, chosen)] * np.outer(gain, gain))
    # The middle half by energy: a median of each entry would be no covariance.
    order = np.argsort(np.trace(np.array(gradients), axis1=1, axis2=2))
    typical = np.mean(
        [gradients[n] for n in order[len(order) // 4 : len(order) - len(order) // 4]], axis=0
    )
    noise = np.median(noises, axis=0)
    model = LayerModel(bands, np.median(levels, axis=0), noise, typical, Psf(TYPICAL_OPTICS_PX))
    model = model.with_noise(noise)
    frame_noise = model.noise * np.clip(noises / model.noise, *NOISE_RANGE)
    return replace(model, frame_noise=dict(zip(alignment.placed, frame_noise, strict=True)))


def optics_of(alignment: Alignment, model: LayerModel) -> Psf:
    """The PSF that the frames' spectra show, given the model's noise."""
    chosen, powers, blocks = list(model.bands), [], 0
    for frame in alignment.placed.values():
        spectra, counts = frame.statistics.spectra, frame.statistics.spectrum_blocks
        if spectra is not None and counts is not None and counts[chosen].min() > 0:
            factors = (frame.brightness.gain[chosen] / model.noise) ** 2 / counts[chosen]
            powers.append(np.tensordot(factors, spectra[chosen], 1) / len(chosen))
            blocks += int(counts[chosen].min())
    if not powers:
        return Psf(TYPICAL_OPTICS_PX)
    # The middle frames at each frequency: a cloudy or a noisy one must not set the blur.
    middle = np.sort(powers, axis=0)[len(powers) // 4 : len(powers) - len(powers) // 4]
    return fit_optics(middle.mean(axis=0), blocks, 1.0)
