"""`--update` beside a run from nothing: its time on a large mosaic, its quality on small ones."""

from __future__ import annotations

import argparse
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from affine import Affine
from distributed import Client
from rasterio.windows import Window
from stopwatch import hardware
from surveys import write_survey

import sr_dask
from sr_dask.cluster.connection import connected
from sr_dask.evaluation.simulation import write_frame
from sr_dask.settings import Settings

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.archives import Archive, changed, layers

SIDE_PX, STEP_PX, DEPTH, SMALL_PX = 1024, 900, 4, 200


def _command(*words: object, source: Path | None = None) -> np.ndarray:
    """The wall and CPU seconds of `sr-dask run`, as installed or from another `source` folder."""

    def clocks() -> np.ndarray:
        return np.array(
            [time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])]
        )

    env, started = os.environ | ({"PYTHONPATH": str(source)} if source else {}), clocks()
    # With workers that are spawned, their CPU time is counted.
    env["DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"] = "spawn"
    command = [sys.executable, "-P", "-m", "sr_dask", "run", "--workers", "1", "--quiet"]
    subprocess.run([*command, *map(str, words)], env=env, check=True)
    return clocks() - started


def timing(scratch: Path, places: int, release: Path | None) -> None:
    frames, out = scratch / "frames", scratch / "out.zarr"
    write_survey(frames, places, SIDE_PX, STEP_PX, DEPTH + 1)
    for n in range(places):  # each place's last frame is kept back
        (frames / f"{(DEPTH + 1) * n + DEPTH}.tif").rename(scratch / f"later{n}.tif")
    with rasterio.open(scratch / "later0.tif") as file:
        part = file.read(window=Window(400, 400, SMALL_PX, SMALL_PX))
        place = {"transform": file.transform * Affine.translation(400, 400), "crs": file.crs}
        inside = write_frame(scratch / "inside.tif", part, **place)
        # The ground repeats, so what lies at a frame's far edge also lies before its near one.
        part = np.roll(file.read(), SMALL_PX // 2, axis=2)[:, :SMALL_PX, :SMALL_PX]
        place["transform"] = file.transform * Affine.translation(-SMALL_PX // 2, 0)
        west = write_frame(scratch / "west.tif", part, **place)
    first = _command(frames, "-o", out, source=release)
    print(f"{places * DEPTH} frames of {SIDE_PX} px: {first[0]:.1f} s, {first[1]:.1f} s of CPU")
    for name, frame in {"within the mosaic": inside, "beyond its west edge": west}.items():
        before = layers(out)
        shutil.move(frame, frames)
        wall, cpu = _command(frames, "-o", out, "--update") / first
        share = float(changed(before, layers(out)).mean())
        print(f"a frame of {SMALL_PX} px {name}: {wall:.2f}, CPU {cpu:.2f}; {share:.2%} changed")


def quality(scratch: Path, client: Client, release: Path | None) -> None:
    """PSNR against the truth, over the new frames and across the rim of what was renewed."""
    cases = {
        "one more on 8": ([(10, 10)] * 8, [(10, 10)]),
        "6 more on 2": ([(10, 10)] * 2, [(10, 10)] * 6),
        "2 at the side of 6": ([(70, 10)] * 6, [(10, 10)] * 2),
        "a new place": ([(70, 10)] * 4 + [(130, 10)] * 4, [(10, 10)] * 4),
    }
    for n, (name, (old, new)) in enumerate(cases.items()):
        for kind in ("georeferenced", "photographs"):
            archive = Archive(scratch / f"{kind}{n}", (140, 260))
            own = {"georeferenced": kind == "georeferenced", "side": 120}
            paths = [archive.take(f"f{k:02}", *xy, **own) for k, xy in enumerate(old + new)]
            out, options = archive.folder / "out.zarr", {"client": client, "quiet": True}
            if release:
                _command(*paths[: len(old)], "-o", out, source=release)
            else:
                sr_dask.run(paths[: len(old)], out, **options)
            updated = sr_dask.run(paths, out, update=True, **options)
            whole = sr_dask.run(paths, archive.folder / "whole.zarr", **options)
            boxes = {"new frames": (16, 16, 124, 124), "rim": (128, 16, 160, 124)}
            found = ", ".join(
                f"{where} {archive.psnr(updated, box) - archive.psnr(whole, box):+.2f} dB"
                for where, box in list(boxes.items())[: 1 + (old[0] != new[0])]
            )
            print(f"{name}, {kind}: {found}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["quality", "timing"])
    parser.add_argument("--places", type=int, default=16, help=f"each under {DEPTH} frames")
    parser.add_argument("--release", type=Path, help="a checkout that makes the first results")
    arguments = parser.parse_args()
    print(hardware())
    with TemporaryDirectory() as folder:
        if "quality" in arguments.parts:
            with connected(Settings.of({"workers": 1})) as client:
                quality(Path(folder), client, arguments.release)
        if "timing" in arguments.parts:
            timing(Path(folder), arguments.places, arguments.release)
