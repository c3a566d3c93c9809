"""How time, memory and the scheduler's load grow with the job. It needs Linux."""

from __future__ import annotations

import argparse
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from crowd import crowd, hand_out
from stopwatch import hardware
from surveys import Usage, true_frames, watched_run, write_survey

import sr_dask

MIB = 2**20
SMALL_SIDE_PX, SMALL_STEP_PX = 64, 40
FRAMES, STRIP_FRAMES, STRETCH_FRAMES = 10_000, 1_000, 50
WORKERS, TILES_PER_WORKER, LEAST_TILES = 1000, 256, 4000


def frames(scratch: Path, most: int = FRAMES) -> None:
    """Ten times the frames."""
    usages = []
    for count in (most // 10, most):
        corners = write_survey(scratch / f"in{count}", count, SMALL_SIDE_PX, SMALL_STEP_PX)
        usage = watched_run([scratch / f"in{count}", "-o", scratch / f"{count}.zarr"])
        result, misses = sr_dask.open_result(scratch / f"{count}.zarr"), []
        for a in range(count - 1):
            if corners[a + 1, 0] > corners[a, 0]:  # neighbours in a row
                ground = corners[a : a + 2].mean(axis=0) + SMALL_SIDE_PX / 2
                here, there = (result.frame_to_mosaic(k, [ground - corners[k]]) for k in (a, a + 1))
                misses.append(np.sum((here - there) ** 2) / 4)
        usages.append(usage)
        print(f"{count} frames: {_usage(usage)}, agreement {np.sqrt(np.mean(misses)):.3f} px RMS")
        print(f"  stages: {result.summary['stage_seconds']}", flush=True)
    few, many = usages
    growth = (many.client_bytes - few.client_bytes) / MIB / (most - most // 10) * 1000
    print(f"Time ratio: {many.seconds / few.seconds:.1f}")
    print(f"The client grows by {growth:.1f} MiB for each 1,000 frames")


def strip(scratch: Path) -> None:
    """The mosaic's brightness against the truth, along one row of frames that differ by 10%."""
    corners = write_survey(scratch / "in", STRIP_FRAMES, SMALL_SIDE_PX, SMALL_STEP_PX, rows=1)
    result = sr_dask.run(scratch / "in", scratch / "out.zarr", scale=1, quiet=True)
    image, inner, ratios = result.image.values[0], slice(8, SMALL_SIDE_PX - 8), []
    for k, truth in enumerate(true_frames(corners, SMALL_SIDE_PX)):
        x, y = np.round(result.frame_to_mosaic(k, [[inner.start] * 2])[0]).astype(int)
        side = inner.stop - inner.start
        ratios.append(image[y : y + side, x : x + side].mean() / truth[inner, inner].mean())
    errors = np.array(ratios) / np.mean(ratios) - 1
    drift = np.abs(errors.reshape(-1, STRETCH_FRAMES).mean(axis=1)).max()
    print(
        f"The worst stretch of {STRETCH_FRAMES} frames is {drift:.2%} off the strip's mean, "
        f"and the worst frame {np.abs(errors).max():.2%}"
    )


def _usage(usage: Usage) -> str:
    client, worker = usage.client_bytes / MIB, usage.worker_bytes / MIB
    return f"{usage.seconds:.0f} s, client {client:.0f} MiB, worker {worker:.0f} MiB"


def _measured(scratch: Path, label: str, scale: int, **survey: int) -> int:
    write_survey(scratch / "in", **survey)
    forecast = sr_dask.plan(scratch / "in", scale=scale, quiet=True)
    usage = watched_run([scratch / "in", "-o", scratch / "out.zarr", "--scale", scale])
    size = np.prod(sr_dask.open_result(scratch / "out.zarr").image.shape) / 1e6
    ratio = forecast.worker_bytes / usage.worker_bytes
    planned = f"planned {forecast.worker_bytes / MIB:.0f} MiB, {ratio:.2f} times that"
    print(f"{label}, {size:.0f} megapixels: {_usage(usage)} ({planned})", flush=True)
    for name in ("in", "out.zarr"):
        shutil.rmtree(scratch / name)
    return usage.worker_bytes


def memory(scratch: Path) -> None:
    """Ten times the area, and ten times the depth."""
    peaks = [
        _measured(scratch, label, 2, places=places, side=512, step=448, depth=depth)
        for label, places, depth in (
            ("1 place of 8 frames", 1, 8),
            ("10 places", 10, 8),
            ("80 frames deep", 1, 80),
        )
    ]
    print(
        f"A worker's peak: {peaks[1] / peaks[0] - 1:+.0%} for the area, "
        f"{peaks[2] / peaks[0] - 1:+.0%} for the depth"
    )


def gigapixel(scratch: Path) -> None:
    """A mosaic of over a gigapixel."""
    _measured(scratch, "64 frames of 1,060 px at scale 4", 4, places=64, side=1060, step=984)


def scheduler(scratch: Path, workers: int = WORKERS) -> None:
    """What client and scheduler together spend on a real tile, and how a small job spreads."""
    with crowd(workers) as client:
        small = hand_out(client, workers, scratch / "small", is_slow=True)
        print(f"{small.tiles} tiles went to {small.workers_used} of {workers} workers", flush=True)
        load = hand_out(client, max(TILES_PER_WORKER * workers, LEAST_TILES), scratch / "large")
    busy, idle = (1e3 * own / load.tiles for own in (load.cpu_seconds, load.idle_seconds))
    print(
        f"{load.tiles} tiles of {load.frames_per_tile:.0f} frames on {load.workers_used} workers, "
        f"in {load.seconds:.0f} s: {busy:.2f} ms a tile, of which {idle:.2f} ms are "
        "the heartbeats and timers of as long a wait"
    )


PARTS = {part.__name__: part for part in (frames, strip, memory, gigapixel, scheduler)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--frames", type=int, default=FRAMES, help="of the larger survey")
    parser.add_argument("--workers", type=int, default=WORKERS, help="that only sleep")
    given = parser.parse_args()
    chosen, sizes = (
        given.parts or list(PARTS),
        {"frames": [given.frames], "scheduler": [given.workers]},
    )
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"{min(unknown)} is no part.")
    print(hardware(), flush=True)
    with TemporaryDirectory(prefix="sr-dask-scale-") as scratch:
        if chosen != ["scheduler"]:
            # Compiling numba's kernels must not count toward the first run's time or memory.
            write_survey(Path(scratch, "first"), 4, SMALL_SIDE_PX, SMALL_STEP_PX, 3)
            watched_run([Path(scratch, "first"), "-o", Path(scratch, "first.zarr")])
        for name in chosen:
            Path(scratch, name).mkdir()
            PARTS[name](Path(scratch, name), *sizes.get(name, ()))


if __name__ == "__main__":
    main()
