"""Timed runs of the installed `sr-dask` command. Each is made once, when a row first needs it."""

from __future__ import annotations

import compileall
import sys
import sysconfig
import time
from functools import cached_property
from pathlib import Path

import numpy as np
from burst import Burst
from stopwatch import CORES, execute, idle_seconds, on_cores

import sr_dask

COMMAND = Path(sysconfig.get_path("scripts")) / "sr-dask"
WARM_UP_PX = 128


class Product:
    """Runs on the burst of `size` px in `cache`, with results in `scratch`. Times are in s."""

    def __init__(self, cache: Path, size: int, scratch: Path) -> None:
        self._cache, self._size, self._scratch = cache, size, scratch
        self._warm: set[int] = set()
        compileall.compile_dir(Path(sr_dask.__file__).parent, quiet=1)  # as pip does for a wheel

    @cached_property
    def burst(self) -> Burst:
        return Burst.cached(self._cache, self._size)

    @cached_property
    def register(self) -> float:
        return self._timed("staged", "--until", "register")

    @cached_property
    def solve(self) -> float:
        _ = self.register
        return self._timed("staged")

    @cached_property
    def solve_three_bands(self) -> float:
        self._timed("colour", "--until", "register", bands=3, cores=len(CORES))
        return self._timed("colour", bands=3)

    @cached_property
    def whole(self) -> float:
        return self._timed("whole")

    @cached_property
    def whole_on_two_workers(self) -> tuple[float, float]:
        """Its time, and the mean number of cores that had work."""
        _ = self.whole  # which also fills numba's cache
        before = idle_seconds(2)
        seconds = self._timed("two", cores=2)
        return seconds, 2 - (idle_seconds(2) - before) / seconds

    def image(self, name: str) -> np.ndarray:
        """The result of `solve` ("staged") or of `whole` ("whole")."""
        return sr_dask.open_result(self._scratch / f"{name}.zarr").image.values[0]

    def _timed(self, name: str, *options: str, bands: int = 1, cores: int = 1) -> float:
        if bands not in self._warm:  # fill numba's cache
            self._run(Burst.cached(self._cache, WARM_UP_PX), f"warm{bands}", (), bands, 1)
            self._warm.add(bands)
        return self._run(self.burst, name, options, bands, cores)

    def _run(
        self, burst: Burst, name: str, options: tuple[str, ...], bands: int, cores: int
    ) -> float:
        paths, output = burst.paths(bands), self._scratch / f"{name}.zarr"
        pinned = ["--reference", paths[0], "--extent", "reference"]  # to the truth's grid
        with on_cores(cores):
            started = time.perf_counter()
            execute([COMMAND, "run", *paths, "-o", output, *pinned, "--workers", cores, *options])
            seconds = time.perf_counter() - started
        print(" ".join([name, *options]), f"took {seconds:.1f} s", file=sys.stderr)
        return seconds
