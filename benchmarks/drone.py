"""A whole run on real drone photographs, beside another checkout's. It needs an idle machine."""

from __future__ import annotations

import argparse
import json
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from known_answers import DATA, NO_DATA
from PIL import Image
from stopwatch import execute, hardware

HERE = Path(__file__).resolve().parents[1]
WARM_UP_REDUCTION, WARM_UP_PHOTOGRAPHS = 12, 3


def timed(checkout: Path, photographs: list[Path], output: Path, *options: str) -> float:
    """The seconds that the command of that checkout takes."""
    os.environ["PYTHONPATH"], started = str(checkout), time.perf_counter()
    execute([sys.executable, "-P", "-m", "sr_dask", "run", *photographs, "-o", output, *options])
    return time.perf_counter() - started


def reduced(photographs: list[Path], folder: Path) -> list[Path]:
    for path in photographs:
        with Image.open(path) as picture:
            picture.reduce(WARM_UP_REDUCTION).save(folder / path.name)
    return [folder / path.name for path in photographs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the checkout to compare with")
    parser.add_argument("numbers", nargs="*", help="of the photographs of seneca (default: all)")
    parser.add_argument("--scale", default="2", help="of this checkout's run; the other's is 2")
    options = parser.parse_args()
    if not (options.other / "sr_dask").is_dir():
        parser.error(f"{options.other} is no checkout of sr-dask.")
    if not (found := sorted((DATA / "drone-seneca").glob("*.jpg"))):
        parser.error(f"{NO_DATA}.")
    chosen = [path for path in found if path.stem.endswith(tuple(options.numbers or [""]))]
    if len(chosen) < max(len(options.numbers), 2):
        parser.error(f"Choose two or more of {', '.join(path.stem[-3:] for path in found)}.")
    print(f"{hardware()}. {len(chosen)} photographs. Load: {os.getloadavg()[0]:.1f}.", flush=True)
    seconds = []
    for checkout, scale in (HERE, options.scale), (options.other.resolve(), "2"):
        with TemporaryDirectory(prefix="sr-dask-drone-") as name:
            scratch = Path(name)
            small = reduced(chosen[:WARM_UP_PHOTOGRAPHS], scratch)
            timed(checkout, small, scratch / "warm.zarr")  # which fills numba's cache
            seconds.append(timed(checkout, chosen, scratch / "out.zarr", "--scale", scale))
            summary = json.loads((scratch / "out.zarr" / "summary.json").read_text())
        print(f"{checkout}: {seconds[-1]:.0f} s, {summary['stage_seconds']}", flush=True)
    print(f"This checkout over the other: {seconds[0] / seconds[1]:.2f}")


if __name__ == "__main__":
    main()
