"""Recognising fill that a file does not declare, such as the zeros beyond a swath's edge."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from sr_dask.imaging.filters import erode

SENTINELS = (-32768, -32767, -10000, -9999)
MIN_FILL_SHARE = 0.002
MIN_STEP = 0.25  # of the median: ground beside fill is bright, while real darkness fades in


def undeclared_fill(overview: np.ndarray, *, georeferenced: bool) -> float | None:
    """The value that stands for no data in `overview` (bands, rows, columns), if one does.

    Zero counts only in a georeferenced frame, and only if it fills the frame or a region that
    touches the border and ends abruptly: in a photograph, black is a colour.
    """
    finite = overview[np.isfinite(overview)]
    if finite.size and (finite.min() in SENTINELS or finite.min() < -1e30):
        return float(finite.min())
    if not georeferenced:
        return None
    zero = (overview == 0).all(axis=0)
    if zero.all():
        return 0.0
    border = np.pad(zero, 1, constant_values=True)
    labels, _ = ndimage.label(border)
    outer = (labels == labels[0, 0])[1:-1, 1:-1]
    if outer.mean() < MIN_FILL_SHARE or (~zero).mean() < MIN_FILL_SHARE:
        return None
    brightness = np.nan_to_num(np.abs(overview.astype(np.float32)).mean(axis=0))
    beside = ~zero & ~erode(~outer, 2)
    abrupt = np.median(brightness[beside]) > MIN_STEP * np.median(brightness[~zero])
    return 0.0 if abrupt else None
