"""Kara and Vural, "A Blind Image Super-Resolution Algorithm for Pure Translational Motion"."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from bench import Bench, draw, main, report, rmse, still
from scipy import ndimage, stats

from sr_dask.evaluation.simulation import block_mean

SHIFTS = ((0, 0), (0, 1), (1, 0), (1, 1))  # output px
BSNR_DB = 60


def equalised(image: np.ndarray, bits: int) -> np.ndarray:
    """The image with its 2**bits grey levels equally common, spread over 0 to 255."""
    ranks = (stats.rankdata(image, "ordinal").reshape(image.shape) - 1) / image.size
    return np.floor(ranks * 2**bits) * 255 / (2**bits - 1)


def blind(
    bench: Bench, image: np.ndarray, bits: int, seed: int
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The images, and their ISNR in dB over bilinear interpolation of the first frame."""
    rng, truth, frames = np.random.default_rng(seed), equalised(image, bits), []
    for dy, dx in SHIFTS:
        kernel = rng.uniform(size=(1, 3, 3))
        frame = ndimage.convolve(truth, kernel / kernel.sum())[:, dy::2, dx::2]
        frames.append(frame + rng.normal(0, frame.std() / 10 ** (BSNR_DB / 20), frame.shape))
    paths = bench.write(f"bits{bits}-{seed}", frames)
    where = np.indices(truth.shape) / np.reshape([1, 2, 2], (3, 1, 1, 1))
    images = {"bilinear": ndimage.map_coordinates(frames[0], where, order=1, mode="nearest")}
    # The mean of the four shifts puts the output on the truth's own grid.
    placing = {"reference": "mean", "motion": "translation", "local_motion": False}
    images |= {name: bench.image(paths, method=name, **placing) for name in ("average", "cma")}
    baseline = rmse(images["bilinear"], truth)
    isnr = {
        name: 20 * np.log10(baseline / rmse(images[name], truth)) for name in ("average", "cma")
    }
    return {f"{bits}-bit truth": truth, **images}, isnr


def experiments(bench: Bench, data: Path, output: Path) -> None:
    image, rows, pictures = block_mean(still(data, "3.2.25", 512), 2), {}, []
    for bits in (1, 2, 3, 4, 5, 8):
        trials = [blind(bench, image, bits, seed) for seed in range(3)]
        gains = [isnr["cma"] for _, isnr in trials]
        average = np.mean([isnr["average"] for _, isnr in trials])
        rows[f"{bits} bits"] = np.mean(gains), min(gains), max(gains), average
        pictures.append(trials[0][0])
    report("ISNR in dB over 3 sets of blurs: cma's mean, least and most, and the average's", rows)
    draw(output / "kara_vural.png", pictures[:3])


if __name__ == "__main__":
    main(experiments, __doc__)
