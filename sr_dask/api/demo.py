"""The demo: a simulated survey with a known answer, through the real pipeline."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np
from affine import Affine
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import data

from sr_dask.api import open_result, run
from sr_dask.errors import InputError
from sr_dask.evaluation.metrics import gain_db
from sr_dask.evaluation.simulation import Camera, pixel_centres, pose, write_frame
from sr_dask.geometry.grid import Window
from sr_dask.geometry.transforms import project

if TYPE_CHECKING:
    from distributed import Client

SCALE = 2
FRAME_SHAPE = (128, 128)
CORNERS = [(x, y) for y in (4, 68) for x in (4, 86, 168)]  # frame px
PASSES = 6
NOISE = 1.5  # grey levels
GEOREFERENCING_ERROR_PX = 1.5
CRS = "EPSG:32633"
TO_MAP = Affine(10, 0, 500_000, 0, -10, 5_000_000)
CLOSE_UP = Window(300, 220, 440, 313)  # of the photograph: the spoon
MARKER = ".sr-dask-demo"


def demo(folder: str | os.PathLike[str] = "demo", *, client: Client | None = None) -> float:
    """Write frames, `result.zarr` and `before-after.png` to `folder`; return the gain in dB."""
    folder = Path(folder)
    taken = folder.is_file() or (folder.exists() and any(folder.iterdir()))
    if taken and not (folder / MARKER).exists():
        raise InputError(f"{folder} already holds something else. Give the demo a new folder.")
    (folder / "frames").mkdir(parents=True, exist_ok=True)
    (folder / MARKER).touch()
    truth = np.moveaxis(data.coffee(), -1, 0).astype(float)
    paths, before = _fly(truth, folder / "frames")
    output = folder / "result.zarr"
    run(paths, output, client=client, scale=SCALE, reference=paths[0], tile=256, overwrite=True)

    # The photograph has the result's pixel size, so map coordinates pair their pixels.
    x, y = np.arange(truth.shape[2]) + 0.5, np.arange(truth.shape[1]) + 0.5
    where = {"x": TO_MAP.c + TO_MAP.a * x / SCALE, "y": TO_MAP.f + TO_MAP.e * y / SCALE}
    after = (
        open_result(output).image.compute().reindex(where, method="nearest", tolerance=0.1).values
    )
    seen = ndimage.binary_erosion(np.isfinite(after + before).all(axis=0), iterations=4)
    gain = gain_db(after[:, seen], before[:, seen], truth[:, seen])
    _draw(before, after, f"{len(paths)} frames, {gain:+.1f} dB", folder / "before-after.png")
    print(f"{len(paths)} frames became {output}. See {folder / 'before-after.png'}.")
    print(f"Gain over bicubic: {gain:+.2f} dB")
    return gain


def _fly(ground: np.ndarray, folder: Path) -> tuple[list[Path], np.ndarray]:
    """Write the frames. Also return the baseline, which is given their true poses and exposures:
    the first pass, enlarged by bicubic interpolation."""
    rng, camera = np.random.default_rng(0), Camera(ground, fineness=SCALE)
    baseline, paths = np.full(ground.shape, np.nan), []
    for k, corner in enumerate(np.array(CORNERS * PASSES, float)):
        off = float(k > 0)  # the first frame is the reference, and it is right
        true_pose = pose(
            corner + off * rng.uniform(-3, 3, 2), off * rng.normal(0, 0.4), FRAME_SHAPE
        )
        exposure = 1 - off * rng.uniform(0, 0.15)
        frame = camera.expose(true_pose, FRAME_SHAPE) * exposure
        frame = (frame + rng.normal(0, NOISE, frame.shape)).round().clip(1, 255).astype(np.uint8)
        x, y = true_pose[:2, 2] + off * rng.normal(0, GEOREFERENCING_ERROR_PX, 2)
        stated = Affine(TO_MAP.a, 0, TO_MAP.c + TO_MAP.a * x, 0, TO_MAP.e, TO_MAP.f + TO_MAP.e * y)
        paths.append(write_frame(folder / f"frame{k:02}.tif", frame, transform=stated, crs=CRS))
        if k < len(CORNERS):
            xy = project(np.linalg.inv(true_pose), pixel_centres(ground.shape[1:]) / SCALE)
            covered = ((xy > 2) & (xy < np.array(FRAME_SHAPE[::-1]) - 2)).all(axis=-1)
            for band, target in zip(frame / exposure, baseline, strict=True):
                enlarged = cv2.remap(band, (xy - 0.5).astype(np.float32), None, cv2.INTER_CUBIC)
                target[covered] = enlarged[covered]
    return paths, baseline


def _draw(before: np.ndarray, after: np.ndarray, caption: str, path: Path) -> None:
    figure = Figure(figsize=(9, 6.3), layout="constrained")
    titles = ("Before: one frame a place, bicubic", f"After: {caption}")
    for column, image, title in zip(figure.subplots(2, 2).T, (before, after), titles, strict=True):
        column[0].set_title(title)
        for axes, part in zip(column, (image, CLOSE_UP.take(image)), strict=True):
            picture = np.nan_to_num(np.moveaxis(part, 0, -1), nan=255).clip(0, 255) / 255
            axes.imshow(picture, interpolation="nearest" if part is not image else None)
            axes.set_axis_off()
    figure.savefig(path, dpi=100)
