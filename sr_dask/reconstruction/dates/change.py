"""The ground on one date: the lasting ground's detail as far as that date shows it, and a change.

    image = coarse + share * (lasting - coarse) + change

`share` is a local regression of the date's fine detail on what the lasting ground predicts for it.
It is 1 on unchanged ground, 0 where a building has gone, and follows a field's contrast. `change`
is then solved from the date's frames, and from those of other dates where they share it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import cv2
import numpy as np

from sr_dask.imaging.filters import enlarge, extend, local_mean, mean_square, reduce, smooth
from sr_dask.imaging.sampling import sample
from sr_dask.reconstruction.consensus import vote
from sr_dask.reconstruction.dates.looks import Nearest
from sr_dask.reconstruction.fusion import compare, fuse
from sr_dask.reconstruction.optimisers import accelerated_descent
from sr_dask.reconstruction.priors import StructurePrior
from sr_dask.reconstruction.views import Tile, View

# Lengths are in frame pixels, and energies in variances of the noise.
FINE_PX = 1.0
COARSE_PX = 1.2
SHARE_PX = 1.5
SHARE_DOUBT = 0.1
SHARE_RANGE = (0.0, 1.5)
FOREIGN = 4.0
OFFSET_PX = 2.0
ENERGY_PX = 1.0
CHANCE = 0.8
LEAST_ENERGY = 0.02
PRIOR_WEIGHT = 0.3
GUIDE = 0.8
ITERATIONS = 12
WORTH_PARTNERS = 4.0
ALIKE = 0.5
ALIASING = 0.2
FILL_PX = 4


@dataclass(frozen=True)
class Lasting:
    """The lasting ground of a tile. `scatter` is that of `LayerModel`."""

    tile: Tile
    image: np.ndarray
    scatter: tuple[float, float]

    @cached_property
    def blurred(self) -> list[np.ndarray]:
        return [blur.apply(self.image) for blur in self.tile.blurs]

    @cached_property
    def detail(self) -> np.ndarray:
        return self.image - smooth(self.image, COARSE_PX * self.tile.pixel_size)


@dataclass(frozen=True)
class Dated:
    """The `image` on a date. On the tile's cells: the `share` of the lasting detail in each plane,
    the `energy` of the change's own fine detail, and the `frames` that measured that."""

    image: np.ndarray
    share: np.ndarray
    energy: np.ndarray
    frames: np.ndarray


def on_date(lasting: Lasting, nearest: Nearest) -> Dated:
    tile, size = lasting.tile, lasting.tile.pixel_size
    unit = size / tile.cell  # cells to a frame pixel
    both, seen = vote(replace(tile, bands=2 * tile.bands, views=_compared(lasting, nearest)))
    residual, predicted = np.split(both, 2)
    valid = seen.astype(np.float32)
    share = _share(residual, predicted, valid, unit)
    residual = residual - (share - 1) * (predicted - local_mean(predicted, valid, COARSE_PX * unit))
    offset = local_mean(residual, valid, OFFSET_PX * unit)
    energy = local_mean((residual - offset) ** 2, valid, ENERGY_PX * unit)
    energy = np.maximum(energy - CHANCE, 0) * valid
    start = extend(offset + (residual - offset) * energy / (energy + 1), seen, FILL_PX)
    start *= np.maximum(np.minimum(2 * smooth(valid, FILL_PX / 2), 1), valid)
    start = np.stack(
        [cv2.resize(p, tile.shape[::-1], interpolation=cv2.INTER_CUBIC) for p in start]
    )

    base = lasting.image + (enlarge(share, tile.shape) - 1) * lasting.detail
    spread = enlarge(np.sqrt(energy.mean(axis=0, keepdims=True) + LEAST_ENERGY), tile.shape)[0]
    moved = np.abs(share - 1) * (predicted - local_mean(predicted, valid, FINE_PX * unit))
    changed = (energy + smooth(moved**2, unit)).max(axis=0) > WORTH_PARTNERS
    changed = cv2.resize(changed.astype(np.uint8), tile.shape[::-1], interpolation=0) > 0
    likeness = _Likeness(lasting, nearest, spread)
    views = chain(
        (replace(view, pinned=True) for view in nearest.speakers()), nearest.partners(changed)
    )
    data = fuse(replace(tile, views=views), base + start, likeness)
    prior, guide = StructurePrior(np.full(tile.bands, 1 / size, np.float32)), GUIDE * base
    strength = (PRIOR_WEIGHT / size**2 / spread)[:-1, :-1].copy()
    change = accelerated_descent(
        start,
        data,
        lambda image: prior.linearise(image + guide, strength),
        np.full(tile.bands, size**2),
        ITERATIONS,
    )
    return Dated(base + change, share, energy, reduce(data.frames(size)[0], tile.cell))


def _compared(lasting: Lasting, nearest: Nearest) -> Iterator[View]:
    """The date's views, holding their residuals and then what the lasting ground predicts."""
    for view in nearest.speakers():
        margin = lasting.tile.blurs[view.blur].radius + 2
        _, predicted, weight = compare(view, lasting.blurred[view.blur], margin)
        pixels = np.concatenate([view.pixels - predicted, predicted])
        yield replace(view, pixels=pixels, weight=weight)


def _share(
    residual: np.ndarray, predicted: np.ndarray, valid: np.ndarray, unit: float
) -> np.ndarray:
    """The posterior mean of the regression's slope, and 1 where the date shows nothing."""
    error, known = (p - local_mean(p, valid, FINE_PX * unit) for p in (residual, predicted))
    products = np.stack([known * known, known * error, error * error]) * valid
    energy, shared, misfit = smooth(products, SHARE_PX * unit)
    left = np.maximum(misfit - shared**2 / (energy + 1e-6), 0)
    # Where the date has far more detail of its own, something covers the ground.
    foreign = np.maximum(left - CHANCE, 0)
    expected = 1 - foreign / (foreign + FOREIGN * (energy + 1))
    doubt = SHARE_DOUBT * (left + 1)
    return np.clip((energy + shared + doubt * expected) / (energy + doubt), *SHARE_RANGE)


@dataclass(frozen=True)
class _Likeness:
    """The loss. The date's own frames are pinned. Another counts where it is much more like
    the date than like the lasting ground, which already holds what it knows of the rest."""

    lasting: Lasting
    nearest: Nearest
    spread: np.ndarray

    def __call__(
        self, view: View, predicted: np.ndarray, residual: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        valid, xy = (weight > 0).astype(np.float32), view.positions()
        if view.pinned:
            error = local_mean(mean_square(residual), valid, 1.5) * weight
            usual = 2 + 2 * sample(self.spread[None] ** 2, xy)[0]
            return residual, weight / (1 + (error / (4 * usual)) ** 2)
        before = view.pixels - sample(self.lasting.blurred[view.blur], xy)
        before, residual = (r - local_mean(r, valid, OFFSET_PX) for r in (before, residual))
        energies = np.stack([mean_square(before), mean_square(residual)])
        away, error = local_mean(energies, valid, 1.5) * weight
        gate = np.clip(2 - 2 * error / (ALIKE * away + 1e-6), 0, 1)
        usual = 1 + self.lasting.scatter[0]
        return residual, weight * gate / np.maximum(error - ALIASING * away, usual)
