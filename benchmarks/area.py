"""A small box in large scenes behind a STAC API, against the same box cut out beforehand."""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from affine import Affine
from product import COMMAND
from rasterio.windows import Window
from stopwatch import execute, hardware
from surveys import write_survey

import sr_dask
from sr_dask.evaluation.simulation import write_frame

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.archive.items import item
from tests.servers import serving

SCENES, BOX_PX, REPEATS = 8, 400, 3
COG = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate"}
MB = 1e6


def _stored(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def compare(scratch: Path, side: int) -> None:
    write_survey(scratch / "whole", 1, side, 0, depth=SCENES)
    (scratch / "cut").mkdir()
    corner = (side - BOX_PX) // 2
    west, north, metres = 300_000 + 10 * corner, 5_000_000 - 10 * corner, 10 * BOX_PX
    box = ["--bounds", west, north - metres, west + metres, north]
    with serving(scratch / "www") as server:
        for k in range(SCENES):
            with rasterio.open(scratch / f"whole/{k}.tif") as file:
                scene, to_map, crs = file.read(), file.transform, file.crs
                part = file.read(window=Window(corner, corner, BOX_PX, BOX_PX))
            moved = to_map * Affine.translation(corner, corner)
            write_frame(scratch / f"cut/{k}.tif", part, transform=moved, crs=crs)
            place = {"to_map": to_map, "url": server.url, "profile": COG}
            server.items += [item(server.folder, f"s{k}", f"2024-06-1{k}", {"a": scene}, **place)]
        cases = {
            "cut out beforehand": [scratch / "cut"],
            "files": [server.folder / "*/a.tif", *box],
            "STAC API": [f"{server.url}/stac", *box],
        }
        seconds = dict.fromkeys(cases, np.inf)
        for turn in range(REPEATS):  # they take turns, so that a busy spell hits all alike
            server.sent.clear()
            for name, words in cases.items():
                started = time.perf_counter()
                execute([COMMAND, "run", *words, "-o", scratch / f"{name}{turn}", "--workers", 1])
                seconds[name] = min(seconds[name], time.perf_counter() - started)
    first = next(iter(cases))
    for name in cases:
        disk, least = (_stored(scratch / f"{own}0") for own in (name, first))
        shape = sr_dask.open_result(scratch / f"{name}0").image.shape
        print(
            f"{name}: {shape[2]} x {shape[1]} px, {seconds[name]:.1f} s "
            f"({seconds[name] / seconds[first]:.2f}), {disk / MB:.1f} MB ({disk / least:.2f})"
        )
    sent, held = sum(server.sent.values()), _stored(server.folder)
    print(f"The server sent {sent / MB:.1f} MB of {held / MB:.0f} MB ({sent / held:.1%}).")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=6000, help="of a scene, in pixels")
    print(hardware())
    with TemporaryDirectory() as folder:
        compare(Path(folder), parser.parse_args().side)
