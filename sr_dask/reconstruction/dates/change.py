"""The ground on one date: the lasting ground's detail as far as that date shows it, and a change.

    image = coarse + share * (lasting - coarse) + change

`share` is a local regression of the date's fine detail on what the lasting ground predicts for it.
It is 1 on unchanged ground, 0 where a building has gone, and follows a field's contrast. `change`
is the date's residual, with its fine part shrunk by a Wiener filter. Where it has detail of its
own, `sharpening` then solves for it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sr_dask.imaging.filters import enlarge, extend, local_mean, smooth
from sr_dask.reconstruction.consensus import on_grid, vote
from sr_dask.reconstruction.dates.looks import Nearest
from sr_dask.reconstruction.dates.sharpening import Change, sharpen
from sr_dask.reconstruction.fusion import compare
from sr_dask.reconstruction.views import Tile, View

# Lengths are Gaussians' sigmas in frame pixels, and energies are in variances of the noise.
FINE_PX = 1.0  # the detail on which the share is measured
COARSE_PX = 1.2  # the detail to which it is applied
SHARE_PX = 1.5  # the regression's window
SHARE_DOUBT = 0.1  # of the misfit: the lasting energy at which the regression is half believed
SHARE_RANGE = (0.0, 1.5)
FOREIGN = 4.0  # times the lasting energy: with more of its own, the date shows another thing
OFFSET_PX = 2.0  # a coarser residual is taken whole, which keeps each field's mean
ENERGY_PX = 1.0
CHANCE = 0.8  # the energy that noise alone leaves in a finer residual
FILL_PX = 4  # by which the change fades into ground that the date does not see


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
    """The `image` on a date. On the tile's cells, for each plane: the `share` of the lasting detail
    that it keeps, and the `energy` of the change's own fine detail."""

    image: np.ndarray
    share: np.ndarray
    energy: np.ndarray


def on_date(lasting: Lasting, nearest: Nearest) -> Dated:
    tile = lasting.tile
    unit = tile.pixel_size / tile.cell  # cells to a frame pixel
    both, seen = vote(replace(tile, bands=2 * tile.bands, views=_compared(lasting, nearest)))
    residual, predicted = np.split(both, 2)
    valid = seen.astype(np.float32)
    error, known = (p - local_mean(p, valid, FINE_PX * unit) for p in (residual, predicted))
    share = _share(error * valid, known * valid, unit)
    residual = residual - (share - 1) * (predicted - local_mean(predicted, valid, COARSE_PX * unit))
    offset = local_mean(residual, valid, OFFSET_PX * unit)
    energy = local_mean((residual - offset) ** 2, valid, ENERGY_PX * unit)
    energy = np.maximum(energy - CHANCE, 0) * valid
    start = extend(offset + (residual - offset) * energy / (energy + 1), seen, FILL_PX)
    if not seen.all():
        start *= np.maximum(np.minimum(2 * smooth(valid, FILL_PX / 2), 1), valid)
    base = lasting.image + (enlarge(share, tile.shape) - 1) * lasting.detail
    moved = smooth(((share - 1) * known) ** 2 * valid, unit)
    change = Change(on_grid(start, tile), energy.mean(axis=0), (energy + moved).max(axis=0))
    sharpen(change, base, tile, nearest, lasting.blurred, 1 + lasting.scatter[0])
    return Dated(base + change.image, share, energy)


def _compared(lasting: Lasting, nearest: Nearest) -> Iterator[View]:
    """The date's views, holding their residuals and then what the lasting ground predicts."""
    for view in nearest.speakers():
        margin = lasting.tile.blurs[view.blur].radius + 2
        _, predicted, weight = compare(view, lasting.blurred[view.blur], margin)
        pixels = np.concatenate([view.pixels - predicted, predicted])
        yield replace(view, pixels=pixels, weight=weight)


def _share(error: np.ndarray, known: np.ndarray, unit: float) -> np.ndarray:
    """The posterior mean of the regression's slope, and 1 where the date shows nothing."""
    products = np.stack([known * known, known * error, error * error])
    energy, shared, misfit = smooth(products, SHARE_PX * unit)
    left = np.maximum(misfit - shared**2 / (energy + 1e-6), 0)
    foreign = np.maximum(left - CHANCE, 0)
    expected = 1 - foreign / (foreign + FOREIGN * (energy + 1))
    doubt = SHARE_DOUBT * (left + 1)
    return np.clip((energy + shared + doubt * expected) / (energy + doubt), *SHARE_RANGE)
