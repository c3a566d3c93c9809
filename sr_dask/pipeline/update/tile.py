"""On a worker: one tile of an updated result, from the finished result and a new solve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sr_dask.chunks import ChunkedArray
from sr_dask.geometry.grid import Window
from sr_dask.mosaic.layers import LAYERS
from sr_dask.mosaic.store import Draft
from sr_dask.pipeline.solve.tile import TileJob, TileRecord, check_is_wanted, solve_into
from sr_dask.pipeline.update.zones import Zone, share_of_new
from sr_dask.storage.location import Location, for_each

BLENDED = ("image", "uncertainty")  # counts and ages have no values in between
Plane = tuple[str, tuple[int, ...]]
"""A layer, and the index along its axes before y and x."""


@dataclass(frozen=True)
class Before:
    """The finished result. The new one's corner lies at `shift` in its pixels.

    `times` holds the place that each of the new one's dates had along its time axis, if any.
    """

    output: Location
    shift: tuple[int, int]
    times: tuple[int | None, ...]


@dataclass(frozen=True)
class Renewal:
    """Within `zones`, and for new dates, values come from `solve`, which may be of a part of it.

    They pass into the old values over the outer `fade` pixels of a zone.
    """

    draft: Location
    tile: Window
    before: Before
    zones: tuple[Zone, ...]
    fade: int
    solve: TileJob | None
    permit: Location


def renew_tile(job: Renewal) -> TileRecord:
    """It reads only the finished result and never its own draft, so it can be repeated."""
    tile = _Tile(job)
    solved = solve_into(job.solve, list(tile.arrays), tile.write_solved) if job.solve else None
    tile.write_rest()
    seen, looks = int(np.count_nonzero(tile.coverage)), int(tile.coverage.sum())
    return TileRecord(seen, looks, solved is None or solved.converged)


class _Tile:
    def __init__(self, job: Renewal) -> None:
        draft = Draft(job.draft)
        self._job, self.arrays = job, {name: draft[name] for name in draft.layers}
        self._left = {
            (name, index)
            for name, array in self.arrays.items()
            for index in np.ndindex(array.shape[:-2])
        }
        self._old: dict[str, ChunkedArray | None] = {}
        self.coverage = np.zeros(job.tile.shape, np.uint16)

    @cached_property
    def _share(self) -> np.ndarray:
        return share_of_new(self._job.tile, self._job.zones, self._job.fade)

    def write_solved(
        self, when: Sequence[int], bands: Sequence[int], layers: Mapping[str, np.ndarray]
    ) -> None:
        self._write_all(
            {
                (name, (*when, *([bands[n]] if "band" in LAYERS[name].axes else []))): values
                for name, planes in layers.items()
                for n, values in enumerate(planes)
            }
        )

    def write_rest(self) -> None:
        """The planes that no solve gave: within the zones, no frame sees them now."""
        check_is_wanted(self._job.permit)
        self._write_all(dict.fromkeys(self._left))

    def _write_all(self, planes: Mapping[Plane, np.ndarray | None]) -> None:
        self._left -= planes.keys()
        is_local = self._job.draft.is_local
        for_each(lambda plane: self._write(*plane, planes[plane]), list(planes), is_local=is_local)

    def _write(self, name: str, index: tuple[int, ...], solved: np.ndarray | None) -> None:
        job, array = self._job, self.arrays[name]
        when = [job.before.times[index[0]], *index[1:]] if "time" in array.axes else index
        is_same = not job.zones and None not in when
        if is_same and array.base and name != "coverage":
            return
        values = np.full(job.tile.shape, array.fill, array.dtype)
        if solved is not None and job.solve:
            job.solve.tile.within(job.tile).take(values)[:] = solved
        if None not in when:
            old = self._read(name, [n for n in when if n is not None])
            values = old if is_same else _merged(old, values, self._share, name in BLENDED)
        if name == "coverage":
            self.coverage = values
        if not (is_same and array.base):
            array.write(index, job.tile, values)

    def _read(self, name: str, index: Sequence[int]) -> np.ndarray:
        """The tile's ground in the finished result, which may not reach that far."""
        before, like = self._job.before, self.arrays[name]
        if name not in self._old:
            is_there = (before.output / name / "zarr.json").exists()
            self._old[name] = ChunkedArray.at(before.output / name) if is_there else None
        values = np.full(self._job.tile.shape, like.fill, like.dtype)
        window = self._job.tile.moved(*before.shift)
        if (array := self._old[name]) and not (part := window & Window.of(array.shape)).is_empty:
            part.within(window).take(values)[:] = array.read(index, part)
        return values


def _merged(old: np.ndarray, new: np.ndarray, share: np.ndarray, blends: bool) -> np.ndarray:
    if blends:
        new = np.where((share < 1) & np.isfinite(old), old + share * (new - old), new)
    return np.where(share > 0, new, old)
