"""Rajan and Chaudhuri: super-resolution from blurred observations with no motion, by an MRF."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from bench import Bench, draw, main, report, still
from scipy import ndimage

from sr_dask.evaluation.simulation import block_mean

SIGMAS = (0.7, 0.9, 1.1, 1.3, 1.5)  # the paper names only 0.7 and 1.1 of its five
NOISE = 5**0.5
TABLE_1 = {
    "zero-order hold": 0.054042,
    "cubic spline": 0.052309,
    "descent": 0.010676,
    "gnc": 0.006962,
    "annealing": 0.004186,
}


def defocused(truth: np.ndarray) -> list[np.ndarray]:
    rng, small = np.random.default_rng(0), block_mean(truth, 2)
    return [
        ndimage.gaussian_filter(small, sigma, truncate=3, axes=(1, 2))
        + rng.normal(0, NOISE, small.shape)
        for sigma in SIGMAS
    ]


def restorations(bench: Bench, name: str, truth: np.ndarray) -> dict[str, np.ndarray]:
    frames = defocused(truth)
    paths = bench.write(name, frames)
    images = {
        "zero-order hold": frames[0].repeat(2, axis=1).repeat(2, axis=2),
        "cubic spline": ndimage.zoom(frames[0], (1, 2, 2), mode="reflect", grid_mode=True),
    }
    for optimiser in ("descent", "gnc", "annealing"):
        known = {"defocus": SIGMAS, "noise": NOISE}
        images[optimiser] = bench.image(paths, method="mrf", optimiser=optimiser, **known)
    images["descent, blurs measured"] = bench.image(paths, method="mrf", blur=SIGMAS[0])
    return images


def error(image: np.ndarray, truth: np.ndarray) -> float:
    """Their equation 19, over the whole image."""
    return float(np.sum((image - truth) ** 2) / np.sum(truth**2))


def blocks(side: int) -> np.ndarray:
    """Flat rectangles with sharp edges: the kind of image that line fields describe."""
    rng, image = np.random.default_rng(0), np.full((1, side, side), 100.0)
    for _ in range(side // 6):
        (y, x), (height, width) = rng.integers(side, size=2), rng.integers(10, 40, 2)
        image[:, y : y + height, x : x + width] = rng.uniform(20, 230)
    return image


def experiments(bench: Bench, data: Path, output: Path) -> None:
    truths = {"pentagon": block_mean(still(data, "3.2.25", 1024), 8), "blocks": blocks(128)}
    found = {name: restorations(bench, name, truth) for name, truth in truths.items()}
    rows = {
        method: [TABLE_1.get(method, np.nan), *(error(found[n][method], truths[n]) for n in truths)]
        for method in found["pentagon"]
    }
    report("Error: the paper's on the Pentagon, ours on it, and ours on blocks", rows, ".6f")
    draw(output / "rajan_chaudhuri.png", [{"truth": truths[n], **found[n]} for n in truths])


if __name__ == "__main__":
    main(experiments, __doc__)
