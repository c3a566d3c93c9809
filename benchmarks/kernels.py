"""What the command line cannot time: one solver iteration, and the kernels against memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from burst import OPTICS, SCALE
from stopwatch import least_seconds

from sr_dask.evaluation.simulation import pose
from sr_dask.geometry.grid import Window
from sr_dask.geometry.mesh import Mesh
from sr_dask.geometry.transforms import project
from sr_dask.imaging.accumulation import FRAMES_TOGETHER, Accumulator
from sr_dask.imaging.blur import Psf
from sr_dask.reconstruction.fusion import fuse
from sr_dask.reconstruction.losses import squared
from sr_dask.reconstruction.methods.map import ITERATIONS
from sr_dask.reconstruction.optimisers import accelerated_descent
from sr_dask.reconstruction.priors import StructurePrior
from sr_dask.reconstruction.views import Tile, View

MESH_STEP = 32
COPY_BYTES = 512 * 2**20  # far more than any cache


def _tile(side: int, frames: int) -> Tile:
    """A square of `side` output px under slightly moved frames of noise."""
    rng, shape = np.random.default_rng(0), (side // SCALE,) * 2
    whole, frame, views = Window(0, 0, side, side), Window(0, 0, *shape), []
    for k in range(frames):
        moved = np.diag([SCALE, SCALE, 1]) @ pose(rng.uniform(-2, 2, 2), rng.normal(0, 0.1), shape)
        view = View(
            frame=k,
            pixels=rng.standard_normal((1, *shape), np.float32),
            weight=np.ones(shape, np.float32),
            to_tile=Mesh.over(frame, MESH_STEP, partial(project, moved)),
            extent=whole,
            from_tile=Mesh.over(whole, MESH_STEP, partial(project, np.linalg.inv(moved))),
            priority=Mesh(np.ones((1, 1, 1), np.float32), MESH_STEP),
        )
        views.append(view)
    return Tile((side, side), 1, SCALE, (Psf(OPTICS).on_grid(SCALE),), views)


def iteration_seconds(side: int, *depths: int) -> list[float]:
    """One iteration of the default solver on a tile, for each number of frames."""
    image, one = np.zeros((1, side, side), np.float32), np.ones(1, np.float32)
    prior = partial(StructurePrior(one).linearise, strength=np.ones((side, side), np.float32))

    def descent(frames: int) -> Callable[[], object]:
        data = fuse(_tile(side, frames), image, squared)
        return partial(accelerated_descent, image, data, prior, one, ITERATIONS)

    return [seconds / ITERATIONS for seconds in least_seconds(*map(descent, depths))]


def copy_rate() -> float:
    """Bytes a second that one core reads plus writes in a large copy, as STREAM counts them."""
    source, target = np.ones((2, COPY_BYTES), np.uint8)
    return 2 * COPY_BYTES / least_seconds(partial(np.copyto, target, source), repeats=3)[0]


def kernel_costs(side: int) -> dict[str, tuple[float, int]]:
    """For each kernel on a square of `side` output px: seconds, and the bytes that it must move.

    An array counts once if it is read or written, and twice if it is updated.
    """
    tile, accumulator = _tile(side, 1), Accumulator(1, (side, side))
    (view,), (blur,) = tile.views, tile.blurs
    xy, image = view.positions(), np.ones((1, side, side), np.float32)
    samples = xy, view.weight, view.pixels
    accumulator.add(*samples)
    stencil = accumulator.sums().stencil
    entries = stencil.entries.nbytes
    works = {
        "Stencil.apply": (partial(stencil.apply, image), entries + 2 * image.nbytes),
        f"Accumulator.add, {FRAMES_TOGETHER} frames": (
            lambda: [accumulator.add(*samples) for _ in range(FRAMES_TOGETHER)],
            2 * (entries + 3 * image.nbytes) + FRAMES_TOGETHER * sum(a.nbytes for a in samples),
        ),
        "Blur.apply": (partial(blur.apply, image), 2 * image.nbytes),
    }
    return {name: (least_seconds(work)[0], moved) for name, (work, moved) in works.items()}
