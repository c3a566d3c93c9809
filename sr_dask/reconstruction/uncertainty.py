"""The posterior variance of each pixel, taking data and prior as locally the same everywhere.

The Hessian is then diagonal in frequency, and the variance is the mean of its inverse. With n
frames, only the lowest n / pixel_size² of all frequencies can be measured, whatever their weight.
"""

from __future__ import annotations

import numpy as np

from sr_dask.geometry.mesh import Mesh
from sr_dask.imaging.blur import Blur

FREQUENCIES = 32  # along each axis
LOG_RATIOS = np.arange(-12, 14, 0.5)  # of the data's weight to the prior's
SHARES = np.linspace(0, 1, 17)


def posterior_variance(
    blur: Blur, density: np.ndarray, smoothing: np.ndarray, measurable: np.ndarray
) -> np.ndarray:
    """`density` is the data's weight on a pixel, `smoothing` the prior's on the squared step to a
    neighbour, and `measurable` the share of frequencies that the frames determine."""
    f = np.fft.fftfreq(FREQUENCIES)
    spline = np.sinc(f) ** 3
    steps = 2 - 2 * np.cos(2 * np.pi * f)
    roughness = np.add.outer(steps, steps).ravel()
    order = np.argsort(roughness, kind="stable")[1:]  # the mean itself is always well known
    response = (blur.response(FREQUENCIES) * np.outer(spline, spline)).ravel()[order] ** 2
    measured = np.arange(len(order)) / len(order) < np.maximum(SHARES, 0.02)[:, None]
    precision = np.exp(LOG_RATIOS)[:, None] * (measured * response)[:, None] + roughness[order]
    table = Mesh(np.array([np.mean(1 / precision, axis=2)], np.float32), 1)
    column = (np.log(density / smoothing + 1e-20) - LOG_RATIOS[0]) / (LOG_RATIOS[1] - LOG_RATIOS[0])
    return table.at(np.stack([column, measurable * (len(SHARES) - 1)], axis=-1))[..., 0] / smoothing
