"""Dates. `probav`: gains and the coverage of the uncertainty on 100 real scenes, with and without
--as-of. `cost`: the time and memory of a series of 16 dates over those of one."""

from __future__ import annotations

import argparse
import importlib
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from known_answers import acceptance_cases, row
from stopwatch import hardware
from surveys import watched_run, write_survey

import sr_dask

DATES, SIDE_PX = 16, 1024


def _within_two_sigma(scene: Path, result: Path) -> float:
    """After the shift and the constant that the challenge's score also takes out."""
    truth, clear = (cv2.imread(str(scene / f"{n}.png"), cv2.IMREAD_ANYDEPTH) for n in ("HR", "SM"))
    opened = sr_dask.open_result(result)
    image, sigma = (layer.values[0, 3:-3, 3:-3] for layer in (opened.image, opened.uncertainty))
    found = []
    for top, left in np.ndindex(7, 7):
        window = np.s_[top : top + len(image), left : left + len(image)]
        judged = (clear[window] > 0) & np.isfinite(image)
        error = (truth[window] - image)[judged]
        found.append((error.var(), np.mean(np.abs(error - error.mean()) < 2 * sigma[judged])))
    return float(min(found)[1])


def probav(scratch: Path) -> None:
    cases, targets = acceptance_cases(), importlib.import_module("targets")
    lines = []
    for name, target in (("undated", targets.undated), ("as-of", targets.as_of)):
        print(f"{name}: {'; '.join(map(str, target(scratch / name)))}", flush=True)
        gains, shares = [], []
        for scene in targets.SCENES:
            result = scratch / name / f"{scene.name}.zarr"
            image = sr_dask.open_result(result).image.values[0]
            gains.append(cases.probav(scene, targets.stacks.BASELINES).gain(image))
            shares.append(_within_two_sigma(scene, result))
        figures = (np.mean(gains), np.mean(gains[::2]), np.mean(gains[1::2]), min(gains))
        covered = (f"{share:.1%}" for share in (np.median(shares), min(shares)))
        lines.append([name, *(f"{figure:+.2f}" for figure in figures), *covered])
    row(["Run", "Mean", "Even", "Odd", "Worst", "Within 2 sigma", "Least"], is_head=True)
    for line in lines:
        row(line)


def cost(scratch: Path) -> None:
    write_survey(scratch / "in", 1, SIDE_PX, 0, depth=DATES)
    for k in range(DATES):
        (scratch / f"in/{k}.tif").rename(scratch / f"in/2024-06-{k + 1:02}.tif")
    runs = {
        "warm": ["--as-of", "2024-06-08"],
        "one": ["--as-of", "2024-06-08"],
        "all": ["--each-date"],
    }
    _, one, every = (
        watched_run([scratch / "in", "-o", scratch / name, *flags]) for name, flags in runs.items()
    )
    stages = [
        sr_dask.open_result(scratch / name).summary["stage_seconds"] for name in ("one", "all")
    ]
    print(
        f"{hardware()}\n{DATES} dates over one: {every.seconds / one.seconds:.2f} times the run "
        f"({every.seconds:.0f} s against {one.seconds:.0f}), "
        f"{stages[1]['solve'] / stages[0]['solve']:.2f} times its solve stage, "
        f"{every.worker_bytes / one.worker_bytes:.2f} times a worker's peak memory"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["probav", "cost"])
    with TemporaryDirectory() as folder:
        {"probav": probav, "cost": cost}[parser.parse_args().part](Path(folder))
