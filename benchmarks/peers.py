"""The tools that sr-dask is measured against, each on one core."""

from __future__ import annotations

import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from burst import COUNT, SCALE, Burst
from stopwatch import UnavailableError, execute, on_cores

PIXFRAC = 0.6  # drizzle's drop, in frame px: a setting for super-resolution, and quicker than 1
OPENCV_HEADERS = Path("/usr/include/opencv4")
BTV_CROP = (
    128  # frame px. It takes tens of microseconds for each output pixel, and makes ten images
)


@dataclass(frozen=True)
class Outcome:
    """A square image, whose first pixel starts at x = y = `corner` in the first frame."""

    seconds: float
    image: np.ndarray
    corner: float = 0


def drizzle(burst: Burst) -> Outcome:
    """STScI's drizzle, square kernel, given the true motion. Only its own calls are timed."""
    try:
        from drizzle.resample import Drizzle
    except ImportError:
        raise UnavailableError("it needs the Python package drizzle") from None
    coadd = Drizzle(kernel="square", out_shape=(SCALE * burst.size,) * 2, disable_ctx=True)
    centres, seconds = np.arange(burst.size) + 0.5, 0.0
    for frame, pose in zip(burst.frames().astype(np.float32), burst.poses, strict=True):
        moved = centres[:, None] * pose[:2, 0] + centres[:, None, None] * pose[:2, 1] + pose[:2, 2]
        pixmap = SCALE * moved - 0.5  # drizzle counts from a pixel's centre
        with on_cores(1):
            started = time.perf_counter()
            coadd.add_image(
                frame, exptime=1.0, pixmap=pixmap, pixfrac=PIXFRAC, pixel_scale_ratio=1 / SCALE
            )
            seconds += time.perf_counter() - started
    return Outcome(seconds, coadd.out_img)


def btv_l1(burst: Burst) -> tuple[Outcome, int, int]:
    """OpenCV's BTV-L1 on the middle of each frame. Also the crop's side, and the iterations."""
    if not shutil.which("g++") or not (OPENCV_HEADERS / "opencv2" / "superres.hpp").exists():
        raise UnavailableError("it needs Debian's g++ and libopencv-superres-dev")
    side = min(BTV_CROP, burst.size)
    start = (burst.size - side) // 2
    crops = burst.frames()[:, start : start + side, start : start + side]
    crops = np.roll(crops, COUNT // 2, axis=0)  # it chains flows, so the reference goes midway
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("btv_l1.cpp"), Path(folder) / "btv_l1"
        libraries = ["-lopencv_superres", "-lopencv_core"]
        execute(["g++", "-O2", f"-I{OPENCV_HEADERS}", source, "-o", program, *libraries])
        with on_cores(1):
            done = execute([program, COUNT, side], crops.tobytes())
    seconds, iterations = done.stderr.split()[-2:]
    kept = round(len(done.stdout) ** 0.5)
    image = np.frombuffer(done.stdout, np.uint8).reshape(kept, kept).astype(np.float32)
    # It centres an output pixel on each frame pixel, which is half an output pixel off our grid.
    corner = start + ((SCALE * side - kept) / 2 + 0.5) / SCALE
    return Outcome(float(seconds), image, corner), side, int(iterations)
