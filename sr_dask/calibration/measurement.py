"""The camera's blur, from its picture of a small point or a sharp edge (Irani and Peleg, 2.3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

MIN_EXPLAINED = 0.9  # of the patch's variance. With less, it holds more than one point or edge
_ACROSS_DETECTOR = (np.arange(7) - 3) / 7


@dataclass(frozen=True)
class MeasuredBlur:
    """`sigma` is that of Gaussian optics before a square detector, in frame px.

    `kernel` is a point's own picture without its background, whatever its shape. It sums to 1.
    """

    feature: str
    sigma: float
    kernel: np.ndarray | None = None

    @property
    def mtf(self) -> float:
        """The whole transfer function at Nyquist, detector included."""
        return float(np.exp(-((np.pi * self.sigma) ** 2) / 2) * np.sinc(0.5))


def fit_blur(patch: np.ndarray) -> MeasuredBlur | None:
    """The blur of the one point or straight edge in `patch`; None if it shows neither."""
    if min(patch.shape) < 3 or not np.isfinite(patch).all() or not np.ptp(patch):
        return None
    values = (patch - np.median(patch)) / patch.std()
    y, x = np.mgrid[: patch.shape[0], : patch.shape[1]]
    gy, gx = np.gradient(values)
    energy, peak = gx**2 + gy**2, np.abs(values).argmax()
    angle = np.angle(np.sum((gx + 1j * gy) ** 2)) / 2
    cx, cy = np.average(x, weights=energy), np.average(y, weights=energy)

    def point(sigma: float, x0: float, y0: float) -> np.ndarray:
        across, down = (
            scipy.special.ndtr((d + 0.5) / sigma) - scipy.special.ndtr((d - 0.5) / sigma)
            for d in (x - x0, y - y0)
        )
        return across * down

    def edge(sigma: float, normal: float, offset: float) -> np.ndarray:
        across = (x[..., None, None] - cx + _ACROSS_DETECTOR) * np.cos(normal)
        down = (y[..., None, None] - cy + _ACROSS_DETECTOR[:, None]) * np.sin(normal)
        return scipy.special.ndtr((across + down - offset) / sigma).mean(axis=(2, 3))

    def misfit(parameters: np.ndarray, feature: str) -> np.ndarray:
        shape = (point if feature == "point" else edge)(*parameters)
        design = np.column_stack([shape.ravel(), np.ones(shape.size)])
        return design @ np.linalg.lstsq(design, values.ravel(), rcond=None)[0] - values.ravel()

    starts = {"point": [0.7, x.flat[peak], y.flat[peak]], "edge": [0.7, angle, 0]}
    bounds = [0.02, -np.inf, -np.inf], [max(patch.shape), np.inf, np.inf]
    fits = {
        name: scipy.optimize.least_squares(misfit, starts[name], bounds=bounds, args=(name,))
        for name in starts
    }
    feature = min(fits, key=lambda name: fits[name].cost)
    sigma, x0, y0 = fits[feature].x
    if 1 - 2 * fits[feature].cost / values.size < MIN_EXPLAINED or sigma > min(patch.shape) / 5:
        return None
    kernel = _cut_out(values, sigma, x0, y0) if feature == "point" else None
    return MeasuredBlur(feature, float(sigma), kernel)


def _cut_out(values: np.ndarray, sigma: float, x0: float, y0: float) -> np.ndarray:
    """The point, moved to the middle of a square. A kernel off its centre would shift the image."""
    reach = np.arange(-np.ceil(3 * sigma + 0.5), np.ceil(3 * sigma + 0.5) + 1)[:, None]
    rows, columns = (
        np.sinc(reach + centre - np.arange(side))
        for centre, side in zip((y0, x0), values.shape, strict=True)
    )
    rim = np.concatenate([values[[0, -1]].ravel(), values[:, [0, -1]].ravel()])
    kernel = rows @ (values - np.median(rim)) @ columns.T
    return (kernel / kernel.sum()).astype(np.float32)
