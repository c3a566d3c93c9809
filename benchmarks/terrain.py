"""What terrain costs: the same simulated views on flat ground, on a DEM, and with --dem auto.

    python benchmarks/terrain.py [--size 384] [--views 12]

All runs are in this process, on one thread, after small ones have compiled the kernels.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client
from known_answers import in_process
from scipy import ndimage
from stopwatch import hardware

import sr_dask
from sr_dask.evaluation.landscape import FINENESS, Landscape, Satellite, relief, write_with_rpc

WARM_UP_PX = 96
MOST_SOLVE, MOST_WHOLE = 1.5, 3.0  # times the run on flat ground


def write_views(folder: Path, size: int, count: int, *, is_flat: bool) -> Path:
    """Views of `size` px from up to 25° off nadir, and beside them dem.tif."""
    rng, shape = np.random.default_rng(0), (FINENESS * size,) * 2
    octaves = (s * ndimage.gaussian_filter(rng.normal(size=shape), s) for s in (2, 5, 12))
    heights = relief(shape, hills_m=size / 10 * (not is_flat), buildings_m=15 * (not is_flat))
    land = Landscape((120 + 60 * sum(octaves))[None], heights, 1 / FINENESS)
    (folder / "views").mkdir(parents=True)
    for k in range(count):
        corner, tilt = tuple(rng.uniform(-1, 1, 2)), (25, 12)[k % 2]
        camera = Satellite(corner, 1.0, heights.mean(), tilt, 360 * k / count)
        frame = land.expose(camera, (size, size)) + rng.normal(0, 1.5, (1, size, size))
        write_with_rpc(folder / f"views/{k}.tif", frame.astype("f4"), camera.rpc((size, size)))
    land.write_dem(folder / "dem.tif")
    return folder


def seconds(folder: Path, name: str, client: Client, **options: Any) -> tuple[float, float]:
    """Of the solve, and of the whole run."""
    started = time.monotonic()
    result = sr_dask.run(folder / "views", folder / name, client=client, quiet=True, **options)
    assert result
    return result.summary["stage_seconds"]["solve"], time.monotonic() - started


def measure(scratch: Path, size: int, count: int, client: Client) -> dict[str, tuple[float, float]]:
    flat, town = (
        write_views(scratch / name, size, count, is_flat=name == "flat")
        for name in ("flat", "town")
    )
    return {
        "flat ground": seconds(flat, "flat.zarr", client),
        "--dem FILE": seconds(town, "given.zarr", client, dem=town / "dem.tif"),
        "--dem auto": seconds(town, "auto.zarr", client, dem="auto"),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=384, help="a view's side in pixels")
    parser.add_argument("--views", type=int, default=12)
    arguments = parser.parse_args()
    with in_process(1) as client, tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch) / "warm", WARM_UP_PX, 4, client)
        times = measure(Path(scratch) / "timed", arguments.size, arguments.views, client)
    print(hardware())
    for name, (solve, whole) in times.items():
        print(f"{name:<12} solve {solve:6.1f} s, whole run {whole:6.1f} s")
    solve = times["--dem FILE"][0] / times["flat ground"][0]
    whole = times["--dem auto"][1] / times["flat ground"][1]
    print(f"The solve on a DEM takes {solve:.2f} times as long (at most {MOST_SOLVE:g}).")
    print(f"A run with --dem auto takes {whole:.2f} times as long (at most {MOST_WHOLE:g}).")
    return int(solve > MOST_SOLVE or whole > MOST_WHOLE)


if __name__ == "__main__":
    raise SystemExit(main())
