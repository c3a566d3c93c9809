"""The solve stage: one task a tile reads its windows, reconstructs, crops the halo and writes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sr_dask.geometry.grid import Window
from sr_dask.mosaic.store import write_tile
from sr_dask.pipeline.cluster import Cluster
from sr_dask.pipeline.learning import taught
from sr_dask.pipeline.loading import load_tile
from sr_dask.pipeline.plan import Plan
from sr_dask.pipeline.scene import Region
from sr_dask.reconstruction.problem import Seeded, Unconverged
from sr_dask.reconstruction.views import Method
from sr_dask.storage import Location


@dataclass(frozen=True)
class _LayerJob:
    bands: tuple[int, ...]
    noise: np.ndarray
    method: Method
    region: Region


@dataclass(frozen=True)
class _TileJob:
    """`tile` is in the output's pixels, and `core` is the same ground in the scenes'."""

    output: Location
    tile: Window
    core: Window
    layers: tuple[_LayerJob, ...]


@dataclass(frozen=True)
class TileRecord:
    """How many of a tile's pixels were seen, and the sum of their coverage."""

    seen: int
    looks: int
    converged: bool = True


class _Jobs(Sequence[_TileJob]):
    """Made on demand, so that the client holds only those in flight."""

    def __init__(self, plan: Plan, output: Location) -> None:
        self._plan, self._output = plan, output

    def __len__(self) -> int:
        return len(self._plan.tiles)

    def __getitem__(self, n: int) -> _TileJob:  # type: ignore[override]
        tile = self._plan.tiles[n]
        core, layers = self._plan.in_scene(tile), []
        for layer in self._plan.layers:
            region = layer.index.region(core, layer.method.halo(layer.index.scene.pixel_size))
            method = layer.method
            if isinstance(method, Seeded):
                method = method.at(region.window)
            layers.append(_LayerJob(layer.model.bands, layer.model.noise, method, region))
        return _TileJob(self._output, tile, core, tuple(layers))


def solve_tiles(plan: Plan, output: Location, work: Location, cluster: Cluster) -> list[TileRecord]:
    jobs = _Jobs(taught(plan, work, cluster), output)
    return cluster.map("solve tiles", _solve_tile, jobs, work / "solved")


def solver_warnings(tiles: Sequence[TileRecord]) -> list[str]:
    short = sum(not tile.converged for tile in tiles)
    warning = (
        f"conjugate gradients did not converge in {short} of {len(tiles)} tiles, "
        "so seams may show. Raise --iterations"
    )
    return [warning] if short else []


def _solve_tile(job: _TileJob) -> TileRecord:
    bands = sum(len(layer.bands) for layer in job.layers)
    image, uncertainty = np.full((2, bands, *job.tile.shape), np.nan, np.float32)
    coverage, converged = np.zeros(job.tile.shape, np.uint32), True
    for layer in job.layers:
        tile, core = load_tile(layer.region), job.core.within(layer.region.window)
        count = core.take(tile.coverage())
        if not count.any():
            continue
        coverage = np.maximum(coverage, count)
        estimate, noise = layer.method.solve(tile), layer.noise[:, None, None]
        converged &= not isinstance(estimate, Unconverged)
        values = core.take(estimate.image) * noise + layer.region.scene.centre[:, None, None]
        image[list(layer.bands)] = np.where(count > 0, values, np.nan)
        if estimate.sigma is not None:
            uncertainty[list(layer.bands)] = np.where(
                count > 0, core.take(estimate.sigma) * noise, np.nan
            )
    write_tile(job.output, job.tile, image, uncertainty, coverage)
    return TileRecord(int(np.count_nonzero(coverage)), int(coverage.sum()), converged)
