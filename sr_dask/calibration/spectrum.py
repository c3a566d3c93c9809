"""The optics' blur, from the power spectrum of single frames.

The ground's spectrum is close to a power law. What a frame shows is that law, times the camera's
transfer function, folded about the Nyquist frequency, plus noise. Softness of the ground itself
cannot be told from blur, and counts as blur.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.optimize import least_squares

from sr_dask.imaging.blur import DETECTOR_VARIANCE, Psf

BLOCK_PX = 32
LOWEST_FREQUENCY = 0.13  # cycles a pixel. Below it, the ground strays from a power law
TYPICAL_OPTICS_PX = 0.3
TYPICAL_SLOPE = 2.1
SLOPE_PULL = 0.04  # misfit in log power that a unit of slope away from the typical is worth
WHITE_SLOPES = (0.7, 1.3)
MAX_OPTICS_PX = 2.0
_TAPER = np.outer(*[np.hanning(BLOCK_PX + 2)[1:-1]] * 2).astype(np.float32)


def block_spectra(plane: np.ndarray) -> tuple[np.ndarray, int]:
    """The summed power spectra of a plane's blocks that hold no NaN, and their number."""
    if min(plane.shape) < BLOCK_PX:
        return np.zeros((BLOCK_PX, BLOCK_PX // 2 + 1), np.float32), 0
    blocks = sliding_window_view(plane, _TAPER.shape)[:: BLOCK_PX // 2, :: BLOCK_PX // 2]
    blocks = blocks[np.isfinite(blocks).all(axis=(2, 3))]
    spectra = fft.rfft2((blocks - blocks.mean(axis=(1, 2), keepdims=True)) * _TAPER)
    return np.sum(np.abs(spectra) ** 2, axis=0) / np.sum(_TAPER**2), len(blocks)


def fit_optics(power: np.ndarray, blocks: int, noise_variance: float) -> Psf:
    """The PSF that explains the mean of `blocks` block spectra."""
    if not blocks or not (power > 0).all():
        return Psf(TYPICAL_OPTICS_PX)
    fx, fy = np.meshgrid(fft.rfftfreq(BLOCK_PX), fft.fftfreq(BLOCK_PX))
    used = np.hypot(fx, fy) > LOWEST_FREQUENCY
    weights = 1 / np.hypot(fx, fy)[used]  # every ring counts alike
    weights = np.sqrt(weights / weights.sum())
    folds = np.indices((3, 3)).reshape(2, 9, 1) - 1
    x, y = fx[used] + folds[0], fy[used] + folds[1]
    squared, detector = x * x + y * y, (np.sinc(x) * np.sinc(y)) ** 2
    observed = np.log(power[used])

    def misfit(guess: np.ndarray) -> np.ndarray:
        level, slope, variance = guess
        signal = np.exp(level - slope / 2 * np.log(squared) - 4 * np.pi**2 * variance * squared)
        modelled = np.log(np.sum(signal * detector, axis=0) + noise_variance)
        doubts = (
            SLOPE_PULL * (slope - TYPICAL_SLOPE),
            (variance - TYPICAL_OPTICS_PX**2) / blocks**0.5,
        )
        return np.concatenate([(modelled - observed) * weights, doubts])

    start = [np.mean(observed) - 2, TYPICAL_SLOPE, TYPICAL_OPTICS_PX**2]
    limits = [-np.inf, 0, -DETECTOR_VARIANCE], [np.inf, 5, MAX_OPTICS_PX**2]
    _, slope, variance = least_squares(misfit, start, bounds=limits).x
    # Sharper than a square detector allows, or flatter than any ground with no blur to show for it:
    # the frames were thinned out, and deblurring would only amplify their aliasing.
    too_sharp = -2 * variance / DETECTOR_VARIANCE - 1
    too_flat = (WHITE_SLOPES[1] - slope) / (
        WHITE_SLOPES[1] - WHITE_SLOPES[0]
    ) - variance / DETECTOR_VARIANCE
    thinned = float(np.clip(max(too_sharp, too_flat), 0, 1))
    return Psf(float(np.sqrt(max(variance, 0))) * (1 - thinned), detector=1 - thinned / 2)
