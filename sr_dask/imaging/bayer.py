"""The Bayer colour filter array. A pattern such as "GRBG" names a 2x2 cell row by row."""

from __future__ import annotations

import cv2
import numpy as np

REACH_PX = 2

# Malvar, He and Cutler's gradient-corrected filters (2004), in eighths.
_GREEN = [[0, 0, -1, 0, 0], [0, 0, 2, 0, 0], [-1, 2, 4, 2, -1]]
_BESIDE = [[0, 0, 0.5, 0, 0], [0, -1, 0, -1, 0], [-1, 4, 5, 4, -1]]
_DIAGONAL = [[0, 0, -1.5, 0, 0], [0, 2, 0, 2, 0], [-1.5, 0, 6, 0, -1.5]]
GREEN, BESIDE, DIAGONAL = (
    np.array(rows + rows[1::-1], np.float32) / 8 for rows in (_GREEN, _BESIDE, _DIAGONAL)
)


def sites(pattern: str, shape: tuple[int, ...], origin: tuple[int, int] = (0, 0)) -> np.ndarray:
    """Which pixels measure red, green and blue, in a window whose corner is `origin` (x, y)."""
    cell = np.array(["RGB".index(colour) for colour in pattern.upper()]).reshape(2, 2)
    rows, columns = (np.arange(shape[-2]) + origin[1]) % 2, (np.arange(shape[-1]) + origin[0]) % 2
    return cell[rows[:, None], columns] == np.arange(3)[:, None, None]


def grey(raw: np.ndarray) -> np.ndarray:
    """(red + 2 green + blue) / 4 at every pixel, whatever its colour: no trace of the pattern."""
    taps = np.array([1, 2, 1], np.float32) / 4
    return cv2.sepFilter2D(raw, -1, taps, taps, borderType=cv2.BORDER_REFLECT_101)


def demosaic(raw: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Red, green and blue from one plane and its `sites`. Measured samples stay as they are."""
    green, beside, above, diagonal = (
        cv2.filter2D(raw, -1, np.ascontiguousarray(kernel), borderType=cv2.BORDER_REFLECT_101)
        for kernel in (GREEN, BESIDE, BESIDE.T, DIAGONAL)
    )
    planes = [
        np.where(measured[1], np.where(own.any(axis=1)[:, None], beside, above), diagonal)
        for own in (measured[0], measured[2])
    ]
    return np.where(measured, raw, np.stack([planes[0], green, planes[1]]))
