"""A plan's tiles as jobs. Neighbours travel together, with each frame described once for all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from sr_dask.geometry.grid import Window
from sr_dask.pipeline.solve.plan import Plan
from sr_dask.pipeline.solve.tile import LayerJob, TileJob
from sr_dask.reconstruction.dates.method import DatedMethod
from sr_dask.reconstruction.problem import Seeded, Sequential
from sr_dask.reconstruction.views import Method
from sr_dask.scene.index import SceneIndex
from sr_dask.storage.location import Location


@dataclass(frozen=True)
class _Layer:
    bands: tuple[int, ...]
    noise: np.ndarray
    method: Method | Sequential | DatedMethod
    index: SceneIndex

    @property
    def halo(self) -> int:
        return self.method.halo(self.index.scene.pixel_size)

    def job(self, core: Window) -> LayerJob:
        region, method = self.index.region(core, self.halo), self.method
        if isinstance(method, Seeded):
            method = method.at(region.window)
        return LayerJob(self.bands, self.noise, method, region)


@dataclass(frozen=True)
class TileJobs(Sequence[TileJob]):
    """Each is made on its worker, from a `part`. `window` is the output within the scenes."""

    tiles: Sequence[Window]
    window: Window
    layers: Sequence[_Layer]
    moments: tuple[int, ...]
    days: tuple[int, ...]
    output: Location
    permit: Location

    @classmethod
    def of(cls, plan: Plan, output: Location, permit: Location) -> TileJobs:
        return cls(
            sorted(plan.tiles, key=lambda tile: _z_order(tile, plan.tile_size)),
            plan.window,
            [
                _Layer(own.model.bands, own.model.noise, own.method, own.index)
                for own in plan.layers
            ],
            tuple(m.toordinal() if isinstance(m, date) else m for m in plan.moments),
            plan.calendar.wanted if plan.calendar else (),
            output,
            permit,
        )

    def __len__(self) -> int:
        return len(self.tiles)

    def __getitem__(self, n: int) -> TileJob:  # type: ignore[override]
        tile, core = self.tiles[n], self._core(n)
        layers = tuple(layer.job(core) for layer in self.layers)
        return TileJob(self.output, tile, core, layers, self.moments, self.days, self.permit)

    def part(self, indices: Sequence[int]) -> TileJobs:
        cores = [self._core(n) for n in indices]
        layers = [replace(own, index=own.index.part(cores, own.halo)) for own in self.layers]
        return replace(self, tiles=[self.tiles[n] for n in indices], layers=layers)

    def _core(self, n: int) -> Window:
        return self.tiles[n].moved(self.window.x0, self.window.y0)


def _z_order(tile: Window, size: int) -> int:
    """The bits of row and column interleaved: tiles that follow each other then form blocks."""
    return 2 * int(f"{tile.y0 // size:b}", 4) + int(f"{tile.x0 // size:b}", 4)
