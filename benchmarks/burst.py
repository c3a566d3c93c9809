"""The frames of the speed benchmark: a burst over a generated ground, kept in a folder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import rasterio

from sr_dask.evaluation.simulation import pose, write_frame

COUNT = 16
SCALE = 2
FINENESS = 4  # ground pixels to a frame pixel
MARGIN = 16  # frame px of ground around the first frame
OPTICS = 0.35  # the lens's sigma, in frame px
NOISE = 1.5  # grey levels
SHIFT = 2.0  # frame px, at most
TURN = 0.1  # degrees, as a standard deviation
PLOT_RADII = (3, 80)  # ground px
GROUND_PX_PER_PLOT = 100
BORDER = 24  # output px that no PSNR counts
GREEN = 1  # the band that the frames of one band hold


@dataclass(frozen=True)
class Burst:
    """Square 8-bit frames. `poses` take each frame's pixels to those of the first."""

    folder: Path
    size: int

    @classmethod
    def cached(cls, cache: Path, size: int) -> Burst:
        burst = cls(cache / f"burst-{size}", size)
        if not (burst.folder / "poses.npy").exists():  # written last
            _make(burst)
        return burst

    @property
    def poses(self) -> np.ndarray:
        return np.load(self.folder / "poses.npy")

    def paths(self, bands: int = 1) -> list[Path]:
        return [self.folder / f"bands{bands}-frame{k:02}.tif" for k in range(COUNT)]

    def frames(self) -> np.ndarray:
        """Those of one band, as (frames, rows, columns)."""
        return np.array([_read(path) for path in self.paths()])

    def psnr(self, image: np.ndarray, corner: float = 0) -> float:
        """In dB, of a square of output pixels that starts at x = y = `corner` in the first frame.

        The truth is the mean of the ground over each of those pixels.
        """
        step, inner = FINENESS // SCALE, image[BORDER:-BORDER, BORDER:-BORDER]
        start = round((MARGIN + corner) * FINENESS) + BORDER * step
        under = slice(start, start + len(inner) * step)
        ground = np.load(self.folder / "ground.npy", mmap_mode="r")[under, under]
        truth = cv2.resize(ground.astype(np.float32), inner.shape, interpolation=cv2.INTER_AREA)
        return float(10 * np.log10(255**2 / np.mean((inner - truth) ** 2, dtype=float)))


def _read(path: Path) -> np.ndarray:
    with rasterio.open(path) as file:
        return file.read(1)


def _ground(side: int, rng: np.random.Generator) -> np.ndarray:
    """(side, side, 3): overlapping rectangles of all sizes, which look alike at every scale."""
    count = side**2 // GROUND_PX_PER_PLOT
    radii = rng.uniform(PLOT_RADII[1] ** -2, PLOT_RADII[0] ** -2, (count, 1)) ** -0.5
    outline = np.array([1 + 0.7j, -1 + 0.7j, -1 - 0.7j, 1 - 0.7j])
    corners = outline * radii * np.exp(1j * rng.uniform(0, np.pi, (count, 1)))
    points = np.stack([corners.real, corners.imag], axis=-1) + rng.uniform(0, side, (count, 1, 2))
    colours = rng.uniform(40, 200, (count, 1)) + rng.uniform(-20, 20, (count, 3))
    ground = np.full((side, side, 3), 120, np.uint8)
    for plot, colour in zip(points.round().astype(np.int32), colours.tolist(), strict=True):
        cv2.fillConvexPoly(ground, plot, colour)
    return ground


def _make(burst: Burst) -> None:
    # OpenCV and not the package's simulated camera, which would take minutes at this size.
    burst.folder.mkdir(parents=True, exist_ok=True)
    rng, shape = np.random.default_rng(0), (burst.size, burst.size)
    ground = _ground((burst.size + 2 * MARGIN) * FINENESS, rng)
    np.save(burst.folder / "ground.npy", ground[..., GREEN])
    detector = np.array([0.5, *[1] * (FINENESS - 1), 0.5]) / FINENESS
    taps = np.convolve(cv2.getGaussianKernel(13, OPTICS * FINENESS).ravel(), detector)
    blurred = cv2.sepFilter2D(ground, cv2.CV_32F, taps, taps)
    poses = [np.eye(3)] + [
        pose(rng.uniform(-SHIFT, SHIFT, 2), rng.normal(0, TURN), shape) for _ in range(COUNT - 1)
    ]
    # OpenCV counts from a pixel's centre, and a pose from its corner.
    from_index, offset = pose((0.5, 0.5), 0, shape), MARGIN * FINENESS - 0.5
    to_ground = np.array([[FINENESS, 0, offset], [0, FINENESS, offset]])
    for moved, grey, colour in zip(poses, burst.paths(1), burst.paths(3), strict=True):
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        frame = cv2.warpAffine(blurred, to_ground @ moved @ from_index, shape, flags=flags)
        frame += NOISE * rng.standard_normal(frame.shape, np.float32)
        bands = np.moveaxis(frame.round().clip(1, 254).astype(np.uint8), -1, 0)
        write_frame(grey, bands[GREEN][None])
        write_frame(colour, bands)
    np.save(burst.folder / "poses.npy", poses)
