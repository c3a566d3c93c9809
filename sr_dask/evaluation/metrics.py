"""How near an image is to a known answer."""

from __future__ import annotations

import cv2
import numpy as np


def bicubic(frame: np.ndarray, scale: float) -> np.ndarray:
    """The baseline: (bands, rows, columns) enlarged by OpenCV's bicubic interpolation."""
    return np.array(
        [
            cv2.resize(band.astype(float), None, fx=scale, fy=scale, interpolation=cv2.INTER_CUBIC)
            for band in frame
        ]
    )


def gain_db(image: np.ndarray, baseline: np.ndarray, truth: np.ndarray, border: int = 0) -> float:
    """The PSNR of `image` less that of `baseline`, leaving out `border` pixels on each side."""
    inner = (..., slice(border, -border or None), slice(border, -border or None))
    errors = [np.mean((candidate - truth)[inner] ** 2) for candidate in (baseline, image)]
    return float(10 * np.log10(errors[0] / errors[1]))
