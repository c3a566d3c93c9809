"""The report's pictures, as data URLs of a bounded size."""

from __future__ import annotations

import base64
from dataclasses import dataclass

import cv2
import numpy as np

from sr_dask.geometry.grid import Window
from sr_dask.mosaic.display import stretched, value_range

MAP_PX = 1024  # the longest side of a picture of the whole mosaic
CROP_PX = 160
CROPS = 3
UNSEEN = 64  # the grey of what no frame sees
LEGEND_STOPS = 9


@dataclass(frozen=True)
class Heatmap:
    """A picture whose colours run from `low` to `high`."""

    picture: str
    low: float
    high: float


@dataclass(frozen=True)
class Maps:
    """The whole mosaic, and the `spots` of it that are worth a closer look."""

    mosaic: str
    coverage: Heatmap
    uncertainty: Heatmap | None
    spots: tuple[Window, ...]


@dataclass(frozen=True)
class Crop:
    """`window` of the output, from the input with the index `frame` and from the result."""

    window: Window
    frame: int
    before: str
    after: str


def draw_maps(
    image: np.ndarray, uncertainty: np.ndarray, coverage: np.ndarray, factor: int, whole: Window
) -> Maps:
    """From an overview whose pixels are `factor` of those of `whole`."""
    limits, sigma = value_range(image), uncertainty.mean(axis=0)
    grey = stretched(image.mean(axis=0), *limits)
    return Maps(
        _encoded(_coloured(image, limits), ".jpg"),
        _heatmap(np.where(coverage > 0, coverage, np.nan), max(int(coverage.max()), 1)),
        _heatmap(sigma, value_range(sigma)[1]) if np.isfinite(sigma).any() else None,
        _spots(grey, coverage, factor, whole),
    )


def draw_crop(before: np.ndarray, after: np.ndarray, window: Window, frame: int) -> Crop:
    """Both sides get the same stretch and lose nothing to compression."""
    limits = value_range(after)
    return Crop(window, frame, *(_encoded(_coloured(v, limits), ".png") for v in (before, after)))


def legend() -> list[str]:
    """The colours of a heatmap, from low to high."""
    steps = np.linspace(0, 255, LEGEND_STOPS).astype(np.uint8)[None]
    colours = cv2.applyColorMap(steps, cv2.COLORMAP_VIRIDIS)[0]
    return [f"#{red:02x}{green:02x}{blue:02x}" for blue, green, red in colours]


def _spots(
    grey: np.ndarray, coverage: np.ndarray, factor: int, whole: Window
) -> tuple[Window, ...]:
    """Crops with much detail that many frames see, apart from one another."""
    rows, columns = (min(side, CROP_PX) for side in whole.shape)
    box, seen = (max(columns // factor, 1), max(rows // factor, 1)), (coverage > 0).astype(np.uint8)
    inner = cv2.erode(seen, np.ones((3, 3), np.uint8))
    detail = np.sqrt(np.abs(cv2.Laplacian(grey, cv2.CV_32F))) * inner + np.float32(0.1)
    score = cv2.blur(detail * np.log1p(coverage, dtype=np.float32), box, anchor=(0, 0))
    score *= cv2.blur(seen.astype(np.float32), box, anchor=(0, 0)) ** 8
    # Each score is that of the crop with its corner there.
    score = score[: (whole.y1 - rows) // factor + 1, : (whole.x1 - columns) // factor + 1]
    spots = []
    for _ in range(CROPS):
        y, x = (int(n) for n in np.unravel_index(score.argmax(), score.shape))
        if score[y, x] < 1e-20:
            break
        spots.append(Window(x * factor, y * factor, x * factor + columns, y * factor + rows))
        near = Window(x, y, x + 1, y + 1).padded(CROP_PX // factor) & Window.of(score.shape)
        score[near.slices] = 0
    return tuple(spots)


def _coloured(bands: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """In OpenCV's order: (rows, columns, blue to red)."""
    picture = np.dstack([stretched(band, *limits) for band in bands[::-1]])
    picture[~np.isfinite(bands).all(axis=0)] = UNSEEN
    return picture


def _heatmap(values: np.ndarray, high: float) -> Heatmap:
    picture = cv2.applyColorMap(stretched(values, 0, high), cv2.COLORMAP_VIRIDIS)
    picture[~np.isfinite(values)] = UNSEEN
    return Heatmap(_encoded(picture, ".jpg"), 0, high)


def _encoded(picture: np.ndarray, suffix: str) -> str:
    options = [cv2.IMWRITE_JPEG_QUALITY, 85] if suffix == ".jpg" else []
    data = base64.b64encode(cv2.imencode(suffix, picture, options)[1].tobytes()).decode()
    return f"data:image/{'jpeg' if suffix == '.jpg' else 'png'};base64,{data}"
