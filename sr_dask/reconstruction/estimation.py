"""From the probes' measurements to a layer's model, and to the resolution gained."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from sr_dask.imaging.spectrum import fit_optics
from sr_dask.reconstruction.calibration import LayerModel
from sr_dask.reconstruction.probes import RINGS, STRENGTHS, FrameProbe, HalvesProbe, NoiseProbe

MIN_BLOCKS = 40
TEXTURE_BINS = 8
BLOCK_MEDIAN = 0.98  # a block's variance has this median on noise of unit variance
MOST_NOISE_DROP = 4.0  # in one round
UNCONFIRMED_NOISE = 0.5  # share of one frame's apparent noise that is taken as such, not as texture
NEAR_BEST = 1.01  # held-out error within which the strongest prior is taken
BLUR_DOUBT = 200.0  # evidence at which half of a frame's measured extra blur is believed
FRC_THRESHOLD = 1 / 7  # the fixed criterion of Fourier ring correlation
SAME_PHASE = 0.9


def with_noise(
    model: LayerModel, probes: Sequence[NoiseProbe], ceiling: np.ndarray | None
) -> LayerModel:
    """The model with the noise that the frames' differences show, and the scatter beyond it.

    The noise is at most `ceiling`, which single frames give; with None it is left as it is.
    """
    texture = np.concatenate([probe.texture for probe in probes])
    if len(texture) < MIN_BLOCKS:
        return model if ceiling is None else model.with_noise(UNCONFIRMED_NOISE * ceiling)
    variance = np.concatenate([probe.variance for probe in probes])
    bins = np.array_split(np.argsort(texture), TEXTURE_BINS)
    design = np.array([[1, np.median(texture[rows])] for rows in bins])
    lines = []
    for band in variance.T:
        typical = np.array([max(np.median(band[rows]), 1e-3) for rows in bins]) / BLOCK_MEDIAN
        lines.append(nnls(design / typical[:, None], np.ones(len(bins)))[0])
    floors, slopes = np.array(lines).T
    noise = model.noise
    if ceiling is not None:
        noise = np.minimum(model.noise * np.sqrt(np.maximum(floors, MOST_NOISE_DROP**-2)), ceiling)
    scatter = max(float(np.mean(floors * (model.noise / noise) ** 2)) - 1, 0), float(slopes.mean())
    return replace(model.with_noise(noise), scatter=scatter)


def optics_of(probes: Sequence[NoiseProbe], noise_variance: float) -> float:
    blocks = sum(probe.blocks for probe in probes)
    return fit_optics(
        sum((p.power for p in probes), np.zeros(1)) / max(blocks, 1), blocks, noise_variance
    )


def with_frames(
    model: LayerModel, probes: Sequence[Sequence[FrameProbe]], ceilings: dict[int, np.ndarray]
) -> LayerModel:
    """The model with each frame's own noise and blur, relative to the others in its probes."""
    ratios, sums = defaultdict(list), defaultdict(lambda: np.zeros(2))  # type: ignore[var-annotated]
    for probe in filter(None, probes):
        typical = np.median([frame.variance for frame in probe], axis=0) + 1e-6
        middle = np.median([f.blur_numerator / (f.blur_denominator + BLUR_DOUBT) for f in probe])
        for frame in probe:
            ratios[frame.frame].append(frame.variance / typical)
            sums[frame.frame] += (
                frame.blur_numerator - middle * frame.blur_denominator,
                frame.blur_denominator,
            )
    noise = dict(model.frame_noise)
    for k, ratio in ratios.items():
        # Differing from the others is no proof of noise: the frame must look noisy by itself too.
        measured = model.noise * np.sqrt(np.maximum(np.median(ratio, axis=0), 0.5))
        noise[k] = np.minimum(measured, np.maximum(ceilings[k], model.noise))
    blur = {k: float(top / (bottom + BLUR_DOUBT)) for k, (top, bottom) in sums.items()}
    return replace(model, frame_noise=noise, frame_blur=blur)


def best_strength(probes: Sequence[HalvesProbe]) -> float:
    """The strongest prior that predicts held-out frames nearly as well as any.

    The plain minimum errs on the weak side, where a mistake costs far more.
    """
    errors = np.sum([probe.errors for probe in probes], axis=0)
    if DEBUG:
        print(np.round(errors / errors.min(), 3))
    best = int(errors.argmin())
    rising = np.maximum.accumulate(errors[best:])
    return float(np.exp(np.interp(NEAR_BEST * errors[best], rising, np.log(STRENGTHS[best:]))))


DEBUG = False


def resolution_gain(probes: Sequence[HalvesProbe], pixel_size: float) -> float:
    """Where the halves' Fourier ring correlation falls to 1/7, over the frames' Nyquist frequency.

    Frames with no sub-pixel spread share their aliasing, which correlates but is no detail.
    """
    cross, first, second = np.sum([probe.rings for probe in probes], axis=0)
    correlation = cross / np.sqrt(first * second + 1e-30)
    if DEBUG:
        print(np.round(correlation, 2), [round(p.sameness, 2) for p in probes])
    centres = (np.arange(RINGS) + 0.5) / RINGS
    lost = np.flatnonzero(correlation[2:] < FRC_THRESHOLD) + 2
    cut = 1.0
    if len(lost):
        pair = [lost[0], lost[0] - 1]
        cut = float(
            np.interp(FRC_THRESHOLD, np.maximum.accumulate(correlation[pair]), centres[pair])
        )
    return min(cut * pixel_size, np.inf if has_spread(probes) else 1.0)


def has_spread(probes: Sequence[HalvesProbe]) -> bool:
    return bool(np.mean([probe.sameness for probe in probes]) < SAME_PHASE)
