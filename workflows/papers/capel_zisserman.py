"""Capel and Zisserman, "Computer Vision Applied to Super Resolution": ML, MAP and registration."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from bench import BORDER, OPTICS, Bench, Burst, draw, main, report, rmse, simulate, still

from sr_dask.evaluation.simulation import pixel_centres
from sr_dask.geometry.transforms import project

NOISE = 3.0
PRIORS = ("tikhonov", "gmrf", "gmrf2", "huber")


def zooming(
    bench: Bench, burst: Burst, scales: Sequence[float]
) -> dict[float, dict[str, np.ndarray]]:
    """Their figures 13 and 15: at each zoom, the truth and every estimate."""
    paths, found = bench.write("zoom", burst.frames), {}
    for scale in scales:
        camera = {"scale": scale, "blur": OPTICS, "noise": NOISE}
        images = {name: bench.image(paths, method=name, **camera) for name in ("median", "ml")}
        images |= {prior: bench.image(paths, prior=prior, **camera) for prior in PRIORS}
        size = images["ml"].shape[:0:-1]
        truth = cv2.resize(burst.ground[0], size, interpolation=cv2.INTER_AREA)[None]
        found[scale] = {"truth": truth, **images}
    return found


def sharpness(image: np.ndarray, truth: np.ndarray) -> float:
    """The slope across the truth's steepest 3% of edges, as a share of the true slope."""
    own, true = (
        np.array(np.gradient(planes[0, BORDER:-BORDER, BORDER:-BORDER]))
        for planes in (image, truth)
    )
    steepness = np.sum(true**2, axis=0)
    edges = steepness > np.quantile(steepness, 0.97)
    return float(np.sum(own * true, axis=0)[edges].sum() / steepness[edges].sum())


def transfer_errors(bench: Bench, folder: Path, **options: Any) -> list[float]:
    """For each other image, the mean distance in the first's pixels from the reference matrix."""
    paths = sorted(folder.glob("img*.ppm"))
    result, errors = bench.run(paths, method="bicubic", scale=1, **options), []
    rows, columns = result.image.shape[1:]
    here = pixel_centres((rows, columns))[::8, ::8].reshape(-1, 2)
    for k in range(1, len(paths)):
        there = project(np.loadtxt(folder / f"H1to{k + 1}p"), here - 0.5) + 0.5
        shared = ((there > 0) & (there < [columns, rows])).all(axis=1)
        misses = result.frame_to_mosaic(k, there[shared]) - here[shared]
        errors.append(float(np.hypot(*misses.T).mean()))
    return errors


def experiments(bench: Bench, data: Path, output: Path) -> None:
    scales = (1, 1.25, 1.5, 2, 3)
    found = zooming(bench, simulate(still(data, "3.2.25", 384), 20, NOISE), scales)
    names = ("median", "ml", *PRIORS)
    rows = {name: [rmse(found[s][name], found[s]["truth"]) for s in scales] for name in names}
    report(f"20 frames, noise of sigma {NOISE:g}: RMS error at zoom {scales}", rows)
    edges = {name: sharpness(found[3][name], found[3]["truth"]) for name in ("median", *PRIORS)}
    report("Share of the edges' slope that is kept at zoom 3", edges)
    choices = {"default": {}, "homography": {"local_motion": False, "lens": False}}
    errors = {
        f"{name}, {choice}": transfer_errors(bench, data / "homographies" / name, **options)
        for name in ("graf", "leuven")
        for choice, options in choices.items()
    }
    report("Mean transfer error in px of images 2, 3 and 4", errors)
    pictures = [
        {"truth": found[3]["truth"]} | {f"ml x{s}": found[s]["ml"] for s in scales[1:]},
        {f"{name} x3": found[3][name] for name in ("median", *PRIORS)},
    ]
    draw(output / "capel_zisserman.png", pictures)


if __name__ == "__main__":
    main(experiments, __doc__)
