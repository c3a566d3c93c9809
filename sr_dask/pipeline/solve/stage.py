"""The solve stage: one task a tile reads its windows, reconstructs, crops the halo and writes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sr_dask.archive.frames.units import unit_attributes
from sr_dask.archive.stack.store import Stack
from sr_dask.cluster.runner import Cluster
from sr_dask.errors import InputError, SrDaskError
from sr_dask.geometry.area import Area
from sr_dask.geometry.grid import Window
from sr_dask.mosaic.store import Draft, create_arrays, write_coverage, write_moment, write_tile
from sr_dask.pipeline.run import Run
from sr_dask.pipeline.solve.learning import taught
from sr_dask.pipeline.solve.plan import Plan, plan_tiles
from sr_dask.reconstruction.model import Calibration
from sr_dask.reconstruction.problem import Seeded, Sequential, Unconverged
from sr_dask.reconstruction.views import Method
from sr_dask.registration.alignment import Alignment
from sr_dask.scene.index import Region
from sr_dask.scene.loading import load_tile
from sr_dask.storage.location import Location

TILE_SIZE = "tile.json"  # in the stage's folder: a resumed run keeps it, whatever its workers


@dataclass(frozen=True)
class _LayerJob:
    bands: tuple[int, ...]
    noise: np.ndarray
    method: Method | Sequential
    region: Region

    def physical(self, values: np.ndarray) -> np.ndarray:
        return values * self.noise[:, None, None] + self.region.scene.centre[:, None, None]


@dataclass(frozen=True)
class _TileJob:
    """`tile` is in the output's pixels, and `core` is the same ground in the scenes'."""

    output: Location
    tile: Window
    core: Window
    layers: tuple[_LayerJob, ...]
    moments: tuple[int, ...]
    permit: Location

    def check_is_wanted(self) -> None:
        """A task can outlive its killed run, and must not write into the result of the next."""
        if not self.permit.exists():
            raise SrDaskError("Another run has taken over the output.")


@dataclass(frozen=True)
class TileRecord:
    """How many of a tile's pixels were seen, and the sum of their coverage."""

    seen: int
    looks: int
    converged: bool = True


class _Jobs(Sequence[_TileJob]):
    """Made on demand, so that the client holds only those in flight."""

    def __init__(self, plan: Plan, output: Location, permit: Location) -> None:
        self._permit = permit
        self._plan, self._output, self._moments = plan, output, plan.moments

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
        return _TileJob(self._output, tile, core, tuple(layers), self._moments, self._permit)


def solve(
    stack: Stack, alignment: Alignment, calibration: Calibration, run: Run
) -> tuple[Plan, list[TileRecord]]:
    """Write every tile that an earlier run has not into the workspace's draft."""
    plan = _drafted(stack, alignment, calibration, run)
    tiles = solve_tiles(plan, run.workspace.draft, run.workspace.folder("solve"), run.cluster)
    if not any(tile.seen for tile in tiles) and (area := Area.of(run.settings)):
        run.workspace.abandon_solve()
        raise InputError(f"No frame has a usable pixel within {area.flag}. Choose another region.")
    return plan, tiles


def _drafted(stack: Stack, alignment: Alignment, calibration: Calibration, run: Run) -> Plan:
    """The plan, with the result's arrays ready for its tiles."""
    settings, workspace = run.settings, run.workspace
    kept_size = workspace.folder("solve") / TILE_SIZE
    if kept_size.exists():
        settings = settings.model_copy(update={"tile": kept_size.load(int)})
    memory = None if settings.tile else run.cluster.memory_per_thread()
    registration = workspace.folder("register")
    plan = plan_tiles(
        stack, alignment, calibration, settings, registration, memory_per_thread=memory
    )
    if workspace.begin_solve():
        names = stack.frames[0].band_names
        extras = unit_attributes(stack.frames)
        create_arrays(workspace.draft, plan.grid, names, plan.tile_size, plan.moments, extras)
        kept_size.save(plan.tile_size)
    return plan


def solve_tiles(plan: Plan, output: Location, work: Location, cluster: Cluster) -> list[TileRecord]:
    jobs = _Jobs(taught(plan, work, cluster), output, work / TILE_SIZE)
    task = _solve_sequence if plan.moments else _solve_tile

    def name(n: int) -> str:
        tile = plan.tiles[n]
        return f"the tile at x {tile.x0}:{tile.x1} y {tile.y0}:{tile.y1}"

    return cluster.map("solve tiles", task, jobs, work / "solved", name=name)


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
        assert not isinstance(layer.method, Sequential)
        estimate, noise = layer.method.solve(tile), layer.noise[:, None, None]
        converged &= not isinstance(estimate, Unconverged)
        values = layer.physical(core.take(estimate.image))
        image[list(layer.bands)] = np.where(count > 0, values, np.nan)
        if estimate.sigma is not None:
            uncertainty[list(layer.bands)] = np.where(
                count > 0, core.take(estimate.sigma) * noise, np.nan
            )
    job.check_is_wanted()
    write_tile(job.output, job.tile, image, uncertainty, coverage)
    return TileRecord(int(np.count_nonzero(coverage)), int(coverage.sum()), converged)


def _solve_sequence(job: _TileJob) -> TileRecord:
    """Each moment is written as it comes, so memory does not grow with the sequence."""
    draft, coverage = Draft(job.output), np.zeros(job.tile.shape, np.uint32)
    for layer in job.layers:
        assert isinstance(layer.method, Sequential)
        core, count = job.core.within(layer.region.window), np.zeros_like(coverage)
        for frame, image, seen in layer.method.moments(load_tile(layer.region)):
            values = np.where(core.take(seen), layer.physical(core.take(image)), np.nan)
            job.check_is_wanted()
            write_moment(draft, job.tile, job.moments.index(frame), layer.bands, values)
            count += core.take(seen)
        coverage = np.maximum(coverage, count)
    write_coverage(draft, job.tile, coverage)
    return TileRecord(int(np.count_nonzero(coverage)), int(coverage.sum()))
