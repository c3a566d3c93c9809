"""On a worker: a frame's meshes over terrain. Each pixel is cast onto the surface."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from sr_dask.geometry.camera import MOST_LEAN, Camera
from sr_dask.geometry.grid import Window
from sr_dask.geometry.mesh import Mesh
from sr_dask.mosaic.heights import USED, read_heights
from sr_dask.storage.location import Location
from sr_dask.surface.casting import NOWHERE, cast_window, occluders
from sr_dask.surface.model import Surface

VIEW_STEP = 32  # cells between the places at which a ray's direction is worked out


@dataclass(frozen=True)
class Draped:
    """`window` of a frame's array under an extent of a tile, with the meshes of a `View`.

    `quality` is a factor on each pixel's weight, and `shown` one on the frame's priority.
    """

    window: Window
    quality: np.ndarray
    to_tile: Mesh
    from_tile: Mesh
    shown: Mesh

    def on_ground(self, priority: Mesh) -> Mesh:
        """A priority over the window, as one over the extent."""
        x, y = (self.from_tile.nodes - _column(np.array(priority.origin))) / priority.step
        found = cv2.remap(priority.nodes[0], x, y, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        return replace(self.shown, nodes=self.shown.nodes * found)


class Terrain:
    """The surface under a tile, and as far around it as anything could stand that hides it."""

    def __init__(
        self, registration: Location, surface: Surface, tile: Window, canvas_to_grid: np.ndarray
    ) -> None:
        self._tile, self._zoom = tile, surface.zoom
        self._step = canvas_to_grid[0, 0] / surface.zoom  # tile pixels to a cell
        self._shift = canvas_to_grid[:2, 2]
        self._cells = self._under(tile).padded(surface.reach + VIEW_STEP + 1)
        self._heights = read_heights(registration / surface.name, surface.window, self._cells, USED)
        self._typical = float(np.mean(surface.span))
        self._top = float(np.fmax.reduce(self._heights, axis=None))
        self._reach = surface.reach

    def drape(
        self, camera: Camera, array_to_frame: np.ndarray, whole: Window, extent: Window
    ) -> Draped | None:
        """None if the `whole` of the frame's array shows none of `extent` of the grid."""
        to_array = np.linalg.inv(array_to_frame) @ np.vstack([camera.to_pixels, (0, 0, 1)])
        camera, own = replace(camera, to_pixels=to_array[:2]), self._under(extent)
        view = self._view(camera, own)
        rim = own.within(self._cells)
        cells = occluders(self._heights, rim, view, self._reach, self._top)
        heights = np.ascontiguousarray(cells.take(self._heights))
        cells = cells.moved(self._cells.x0, self._cells.y0)
        xy = camera.project_lattice((cells.origin + 0.5) / self._zoom, 1 / self._zoom, heights)
        inner = own.within(cells)
        window = _holding(xy[:, *inner.slices], whole)
        if window.is_empty:
            return None
        xy -= window.origin[:, None, None]
        planes = replace(view, origin=tuple(view.origin + inner.origin)).dense(cells.shape)
        cast = cast_window(xy, heights, planes, window.shape)
        corner = (cells.origin + 0.5) * self._step + self._shift
        hits = cast.hits * np.float32(self._step) + _column(corner - self._tile.origin)
        across, down, size = inner.take(planes)
        is_steep = across**2 + down**2 < (MOST_LEAN * self._zoom / camera.unit_m) ** 2
        shown = np.where(is_steep, inner.take(cast.shown) / size**2, np.float32(0))
        places = np.where(shown > 0, inner.take(xy).astype(np.float32), NOWHERE)
        origin = tuple(corner + inner.origin * self._step - extent.origin)
        return Draped(
            window,
            cast.quality,
            Mesh(hits, 1, (0.5, 0.5)),
            Mesh(places, self._step, origin),
            Mesh(shown[None], self._step, origin),
        )

    def _under(self, window: Window) -> Window:
        corners = (window.outline(1) - self._shift) / self._step
        return Window.around(corners, slack=1e-6).padded(2)

    def _view(self, camera: Camera, cells: Window) -> Mesh:
        """What `cast_window` takes of that name."""

        def at(xy: np.ndarray) -> np.ndarray:
            columns, rows = np.moveaxis(xy - self._cells.origin, -1, 0).astype(int)
            heights = np.nan_to_num(self._heights[rows, columns], nan=self._typical)
            points = np.concatenate([xy / self._zoom, heights[..., None]], axis=-1)
            lean, size = camera.lean(points), camera.pixel_size(points)
            return np.concatenate([lean, size[..., None]], axis=-1) * self._zoom

        return Mesh.over(cells, VIEW_STEP, at)


def _column(xy: np.ndarray) -> np.ndarray:
    return xy.astype(np.float32)[:, None, None]


def _holding(xy: np.ndarray, whole: Window) -> Window:
    """The part of an array around points (2, ...). It keeps the phase of a Bayer pattern."""
    box = np.array([np.fmin.reduce(xy, axis=(1, 2)), np.fmax.reduce(xy, axis=(1, 2))])
    if np.isnan(box).any():
        return Window(0, 0, 0, 0)
    return Window.around(box.clip(-1e8, 1e8)).padded(3).aligned(2) & whole
