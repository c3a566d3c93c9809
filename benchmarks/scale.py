"""How time, memory and the scheduler's load grow with the job. It needs Linux."""

from __future__ import annotations

import argparse
import shutil
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from known_answers import DATA, NO_DATA
from stopwatch import hardware
from surveys import Usage, watched_run, write_survey

import sr_dask
from sr_dask.cluster.progress import Progress
from sr_dask.cluster.runner import Cluster
from sr_dask.settings import Settings
from sr_dask.storage.location import Location

MIB = 2**20
SMALL_SIDE_PX, SMALL_STEP_PX = 64, 40
CHEAP_TILES = 2000


def frames(scratch: Path) -> None:
    """Ten times the frames."""
    seconds = []
    for count in (1_000, 10_000):
        corners = write_survey(scratch / f"in{count}", count, SMALL_SIDE_PX, SMALL_STEP_PX)
        usage = watched_run([scratch / f"in{count}", "-o", scratch / f"{count}.zarr"])
        result, misses = sr_dask.open_result(scratch / f"{count}.zarr"), []
        for a in range(count - 1):
            if corners[a + 1, 0] > corners[a, 0]:  # neighbours in a row
                ground = corners[a : a + 2].mean(axis=0) + SMALL_SIDE_PX / 2
                here, there = (result.frame_to_mosaic(k, [ground - corners[k]]) for k in (a, a + 1))
                misses.append(np.sum((here - there) ** 2) / 4)
        seconds.append(usage.seconds)
        print(f"{count} frames: {_usage(usage)}, agreement {np.sqrt(np.mean(misses)):.3f} px RMS")
        print(f"  stages: {result.summary['stage_seconds']}", flush=True)
    print(f"Time ratio: {seconds[1] / seconds[0]:.1f}")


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


def drone(scratch: Path) -> None:
    """All of a real survey, at full size and x2."""
    if not (photographs := DATA / "drone-seneca").is_dir():
        print(f"The drone survey is left out: {NO_DATA}.")
        return
    forecast = sr_dask.plan(photographs, quiet=True)
    usage = watched_run([photographs, "-o", scratch / "out.zarr"])
    result = sr_dask.open_result(scratch / "out.zarr")
    planned = f"planned {forecast.worker_bytes / MIB:.0f} MiB"
    print(f"seneca, {result.image.shape}: {_usage(usage)} ({planned})")
    print(f"  stages: {result.summary['stage_seconds']}", flush=True)


def _do_nothing(payload: bytes) -> None:
    return None


def scheduler(scratch: Path) -> None:
    """The processor time that client and scheduler together spend on a tile that takes none."""
    payload = bytes(80_000)  # the size of a tile's job with 16 frames of 2048 px
    with Cluster(Settings(), None, Progress(quiet=True)) as cluster:
        cluster.map("warm", _do_nothing, [payload] * 20, Location.of(scratch / "warm"))
        before = time.process_time()
        cluster.map("cheap", _do_nothing, [payload] * CHEAP_TILES, Location.of(scratch / "cheap"))
        cost = (time.process_time() - before) / CHEAP_TILES
    print(f"{1e3 * cost:.1f} ms a tile: {1 / cost:.0f} workers for each second that a tile takes")


PARTS = {part.__name__: part for part in (frames, memory, gigapixel, drone, scheduler)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"{min(unknown)} is no part.")
    print(hardware(), flush=True)
    with TemporaryDirectory(prefix="sr-dask-scale-") as scratch:
        # Compiling numba's kernels must not count toward the first run's time or memory.
        write_survey(Path(scratch, "first"), 4, SMALL_SIDE_PX, SMALL_STEP_PX, 3)
        watched_run([Path(scratch, "first"), "-o", Path(scratch, "first.zarr")])
        for name in chosen:
            Path(scratch, name).mkdir()
            PARTS[name](Path(scratch, name))


if __name__ == "__main__":
    main()
