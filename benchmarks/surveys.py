"""Generated surveys of any size, and runs of the command whose memory is watched."""

from __future__ import annotations

import math
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import psutil
from affine import Affine
from product import COMMAND

from sr_dask.evaluation.simulation import write_frame

GROUND_PX = 1024  # frame px after which the ground repeats
NOISE = 1.5


def _ground(rng: np.random.Generator) -> np.ndarray:
    """Periodic, two samples to a frame pixel, with the spectrum of land seen through a lens."""
    f = np.hypot(*np.meshgrid(*[2 * np.fft.fftfreq(2 * GROUND_PX)] * 2))
    spectrum = (
        np.fft.fft2(rng.normal(size=f.shape)) * np.exp(-2 * (np.pi * 0.45 * f) ** 2) / (f + 0.02)
    )
    ground = np.fft.ifft2(spectrum).real
    return (128 + 30 * ground / ground.std()).astype(np.float32)


def _views(ground: np.ndarray, corners: np.ndarray, side: int) -> Iterator[np.ndarray]:
    flags = cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP
    for x, y in 2 * (corners % GROUND_PX) + 0.5:
        yield cv2.warpAffine(
            ground, np.array([[2, 0, x], [0, 2, y]]), (side, side), None, flags, cv2.BORDER_WRAP
        )


def true_frames(corners: np.ndarray, side: int) -> Iterator[np.ndarray]:
    """The frames of a survey without their gains and their noise."""
    return _views(_ground(np.random.default_rng(0)), corners, side)


def write_survey(
    folder: Path, places: int, side: int, step: int, depth: int = 1, rows: int | None = None
) -> np.ndarray:
    """`depth` GeoTIFFs at each of `places`, `step` px apart, whose georeferencing is about 1.5 px
    off. Returns their true corners, in frame px."""
    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    ground, columns = _ground(rng), math.ceil(places / rows if rows else math.sqrt(places))
    grid = np.array([(n % columns, n // columns) for n in range(places)]).repeat(depth, axis=0)
    corners = grid * step + rng.uniform(-2, 2, grid.shape)
    # OpenCV rounds positions to 1/32 of a sample, so the corners are put on that lattice.
    corners = np.round(corners * 64) / 64
    for k, (corner, view) in enumerate(zip(corners, _views(ground, corners, side), strict=True)):
        frame = view * rng.uniform(0.9, 1.1) + NOISE * rng.standard_normal(view.shape, np.float32)
        east, south = 10 * (corner + rng.normal(0, 1.5, 2))
        place = Affine(10, 0, 300_000 + east, 0, -10, 5_000_000 - south)
        values = frame.round().clip(1, 254).astype(np.uint8)[None]
        write_frame(folder / f"{k}.tif", values, transform=place, crs="EPSG:32633")
    return corners


@dataclass(frozen=True)
class Usage:
    """The peaks of resident memory are in bytes; that of the client includes the scheduler."""

    seconds: float
    client_bytes: int
    worker_bytes: int


def _peak(pid: int) -> int:
    try:
        status = Path(f"/proc/{pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    except (OSError, IndexError):
        return 0


def watched_run(arguments: Sequence[object]) -> Usage:
    """`sr-dask run` on a local cluster. It needs Linux."""
    started, client, worker = time.monotonic(), 0, 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(
            [COMMAND, "run", *map(str, arguments)], stderr=log, stdin=subprocess.DEVNULL
        )
        while process.poll() is None:
            client = max(client, _peak(process.pid))
            worker = max([worker, *(_peak(child.pid) for child in process.children(True))])
            time.sleep(0.25)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read()[-2000:])
    return Usage(time.monotonic() - started, client, worker)
