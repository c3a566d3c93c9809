"""The registered frames of one layer against one grid: which lie under a window, as plain data."""

from __future__ import annotations

import math
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import shapely

from sr_dask.archive.frames.frame import Frame
from sr_dask.archive.stack.store import Pixels, Stack
from sr_dask.geometry.grid import Window
from sr_dask.geometry.maps import FrameMap
from sr_dask.geometry.mesh import Mesh
from sr_dask.geometry.transforms import project, zoom
from sr_dask.imaging.blur import DETECTOR_VARIANCE, Blur
from sr_dask.reconstruction.model import LayerModel
from sr_dask.reconstruction.views import cell_size
from sr_dask.registration.adjustment.photometry import Brightness
from sr_dask.registration.alignment import Alignment, Fields, PlacedFrame
from sr_dask.storage.location import Location
from sr_dask.surface.model import Surface

BLUR_CLASS_RATIO = 1.4  # between the blur variances of neighbouring classes
BLUR_CLASS_RANGE = (-2, 6)
MOST_NODE_STEP_PX = 16  # between the nodes of a view's meshes, in pixels of its frame
MAX_BLUR_CLASSES = 4  # each costs a stencil
CUTS = 16  # along each side of a frame, at which its preference can be cut
UNCUT_BYTES = 5000  # a preference of no more is sent whole sooner than it is cut
NO_CELLS = np.empty((2, 0, 0), np.uint8)
MOST_CUTTERS = 2048  # frames that are kept ready to send, at about 8 kB each


@dataclass(frozen=True)
class Day:
    """A frame's day in a `Calendar`, and the brightness that an image of that day is given."""

    number: int
    brightness: Brightness


@dataclass(frozen=True)
class Preference:
    """That of a frame's `Statistics`: `cells` of `side` frame pixels, from the cell `corner` on.

    A part gives the same values as the whole, to the last bit.
    """

    cells: np.ndarray
    side: float
    corner: tuple[int, int] = (0, 0)

    def at(self, xy: np.ndarray) -> np.ndarray:
        return Mesh(self.cells, 1, self.corner).at(xy / self.side - 0.5)

    def part(self, first: Sequence[int], last: Sequence[int]) -> Preference:
        """From one cell (x, y) to another, or else the nearest that there are."""
        (x, y), (rows, columns) = self.corner, self.cells.shape[1:]
        x0, x1 = (min(max(end[0] - x, 0), columns - 1) for end in (first, last))
        y0, y1 = (min(max(end[1] - y, 0), rows - 1) for end in (first, last))
        cells = self.cells[:, y0 : y1 + 1, x0 : x1 + 1].copy()
        return Preference(cells, self.side, (x + x0, y + y0))


@dataclass(frozen=True)
class SceneFrame:
    """One frame's part in a scene. `noise` is in units of the layer's typical noise.

    `merit` is higher for a frame that holds more detail. `extent` bounds it on the grid.
    """

    index: int
    frame: Frame
    placed: PlacedFrame
    to_grid: FrameMap
    extent: Window
    noise: float
    preference: Preference
    blur: int = 0
    merit: float = 1.0
    day: Day | None = None


@dataclass(frozen=True)
class Scene:
    """What all frames share. A view holds `mix @ (value - centre)`, in the mosaic's brightness.

    Frames are block-averaged `reduction` times as they are read. `reference` is the pinned frame;
    with `hard_pin` it rules right up to its edge, and otherwise it fades into its neighbours.
    Unless it `is_pinned`, it rules nowhere. `moment` is the wanted one of frames without dates.
    """

    pixels: Pixels
    layer: int
    bands: tuple[int, ...]
    reduction: int
    centre: np.ndarray
    mix: np.ndarray
    pixel_size: float
    blurs: tuple[Blur, ...]
    fields: Fields | None
    registration: Location
    reference: SceneFrame | None
    hard_pin: bool
    surface: Surface | None
    is_pinned: bool = True
    moment: SceneFrame | None = None


@dataclass(frozen=True)
class Region:
    """All that a task needs to load the frames under `window` of the scene's grid."""

    scene: Scene
    window: Window
    frames: tuple[SceneFrame, ...]


class _Cutter:
    """Cuts a frame's preference to a window of the grid. The whole would be most of a task."""

    def __init__(self, scene: Scene, frame: SceneFrame) -> None:
        self._frame, self._scene = frame, scene
        self._margin = MOST_NODE_STEP_PX * cell_size(scene.pixel_size)
        # Of a draped frame, only the worker knows which part a window shows.
        self._cuts = scene.surface is None and frame.preference.cells.nbytes > UNCUT_BYTES

    @cached_property
    def _whole(self) -> Window:
        return self._frame.extent.padded(self._margin)

    @cached_property
    def _cells(self) -> np.ndarray:
        to_grid, side = self._frame.to_grid, self._frame.preference.side
        xy = project(to_grid.array_to_frame, to_grid.inverse(self._whole.lattice(CUTS + 1)))
        cells = np.nan_to_num(xy / side).clip(-1e4, 1e4)
        return cells.T.reshape(2, CUTS + 1, CUTS + 1).astype(np.int16)

    @cached_property
    def _pickled(self) -> bytes:
        frame = self._frame
        if self._cuts:
            frame = replace(frame, preference=frame.preference.part((0, 0), (0, 0)))
        return pickle.dumps(frame)

    def packed(self, window: Window) -> tuple[bytes, Preference | None]:
        """What all windows share, and this one's preference if that is not among it."""
        return self._pickled, self.near(window) if self._cuts else None

    def near(self, window: Window) -> Preference:
        if not self._cuts:
            return self._frame.preference
        fields = self._scene.fields
        reach = 2 + math.ceil(fields.reach_px / self._frame.preference.side if fields else 0)
        own = (window.padded(self._margin) & self._whole).within(self._whole)
        rows, columns = self._whole.shape
        cells = self._cells[
            :,
            own.y0 * CUTS // rows : own.y1 * CUTS // rows + 2,
            own.x0 * CUTS // columns : own.x1 * CUTS // columns + 2,
        ].reshape(2, -1)
        first, last = cells.min(axis=1) - reach, cells.max(axis=1) + reach
        return self._frame.preference.part(first.tolist(), last.tolist())


class _Packed(Sequence[SceneFrame]):
    """Frames on their way to a worker. Each is pickled once, for all the tasks that need it."""

    def __init__(self, frames: Sequence[tuple[bytes, Preference | None]]) -> None:
        self._packed = frames

    @cached_property
    def _frames(self) -> list[SceneFrame]:
        loaded = ((pickle.loads(rest), own) for rest, own in self._packed)
        return [replace(frame, preference=own) if own else frame for frame, own in loaded]

    def __len__(self) -> int:
        return len(self._packed)

    def __getitem__(self, n: int) -> SceneFrame:  # type: ignore[override]
        return self._frames[n]


class SceneIndex:
    """A scene with a spatial index of its frames. Only a `part` of it is sent to a worker."""

    def __init__(self, scene: Scene, frames: Sequence[SceneFrame]) -> None:
        self.scene, self.frames = scene, frames
        self._cutters: dict[int, _Cutter] = {}

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(_boxes([frame.extent for frame in self.frames]))

    def under(self, *windows: Window) -> tuple[SceneFrame, ...]:
        return tuple(self.frames[n] for n in np.unique(self._tree.query(_boxes(windows))[1]))

    def in_cells(self, window: Window) -> Window:
        return window.aligned(cell_size(self.scene.pixel_size))

    def region(self, core: Window, halo: int) -> Region:
        window = self.in_cells(core.padded(halo))
        frames = (replace(f, preference=self._cutter(f).near(window)) for f in self.under(window))
        return Region(self.scene, window, tuple(frames))

    def part(self, cores: Sequence[Window], halo: int) -> SceneIndex:
        """An index that gives the same regions for these cores, and holds little else."""
        windows = [self.in_cells(core.padded(halo)) for core in cores]
        whole, cutters = Window.around(_corners(windows)), map(self._cutter, self.under(*windows))
        return SceneIndex(self.scene, _Packed([own.packed(whole) for own in cutters]))

    def _cutter(self, frame: SceneFrame) -> _Cutter:
        if frame.index not in self._cutters:
            if len(self._cutters) >= MOST_CUTTERS:
                self._cutters.clear()
            self._cutters[frame.index] = _Cutter(self.scene, frame)
        return self._cutters[frame.index]


def _corners(windows: Sequence[Window]) -> np.ndarray:
    return np.array([(own.x0, own.y0, own.x1, own.y1) for own in windows]).reshape(-1, 4)


def _boxes(windows: Sequence[Window]) -> np.ndarray:
    return shapely.box(*_corners(windows).T)


class Located:
    """The frames of the layer that holds `band`, on a grid. It serves every model of that layer."""

    def __init__(
        self,
        stack: Stack,
        alignment: Alignment,
        band: int,
        canvas_to_grid: np.ndarray,
        reduction: int = 1,
    ) -> None:
        self._stack, self._alignment, self._reduction = stack, alignment, reduction
        self._layer = [band in own.bands for own in stack.frames[0].layers].index(True)
        reach, same = int(alignment.fields.reach_px if alignment.fields else 0) + 2, np.eye(3)
        outline = cache(lambda shape: Window.of(shape).padded(reach).outline())
        array_to_frame = cache(lambda grid: grid.matrix @ zoom(reduction))
        surface, pin = alignment.surface, alignment.pin
        self._frames = []
        for k, placed in alignment.placed.items():
            if surface and k not in surface.extents:
                continue
            frame, cells = stack.frames[k], placed.statistics.preference
            layer = frame.layers[self._layer]
            to_grid = partial(FrameMap, placed.placement, pin, canvas_to_grid, band_bend=layer.bend)
            if surface:
                extent = Window.around(project(canvas_to_grid, surface.extents[k].outline(1)))
            else:
                extent = Window.around(to_grid(same).forward(outline(frame.shape))).padded(2)
            preference = Preference(cells, max(frame.shape) / max(cells.shape[1:]))
            slim = replace(placed.statistics, preference=NO_CELLS, spectra=None)
            own = replace(placed, statistics=slim), to_grid(array_to_frame(layer.grid))
            self._frames.append(SceneFrame(k, frame, *own, extent, 1.0, preference))
        # Margins are whole multiples of these, and must not differ between 2 and 1.99999999.
        self._sizes = np.round([frame.to_grid.pixel_size() for frame in self._frames], 6)
        self.pixel_size = float(np.quantile(self._sizes, 0.5, method="lower"))

    def index(
        self,
        registration: Location,
        model: LayerModel,
        *,
        grey: bool = False,
        hard_pin: bool = True,
    ) -> SceneIndex:
        """The scene that `model` describes. With `grey`, its bands are mixed into one."""
        frames, alignment = self._frames, self._alignment
        if model.is_flat:
            neutral = Brightness.neutral(len(frames[0].frame.band_names))
            frames = [replace(f, placed=replace(f.placed, brightness=neutral)) for f in frames]
        extra = model.frame_blur if self._reduction == 1 else {}
        frames, blurs = _classified(frames, self._sizes, model, extra)
        mix = np.diag(1 / model.noise)
        scene = Scene(
            self._stack.pixels,
            self._layer,
            model.bands,
            self._reduction,
            model.centre.astype(np.float32),
            (model.components()[0][:1] @ mix if grey else mix).astype(np.float32),
            self.pixel_size,
            blurs,
            alignment.fields,
            registration,
            next((frame for frame in frames if frame.index == alignment.reference), None),
            hard_pin,
            alignment.surface,
        )
        return SceneIndex(scene, frames)


def _classified(
    frames: Sequence[SceneFrame], sizes: np.ndarray, model: LayerModel, extra: Mapping[int, float]
) -> tuple[list[SceneFrame], tuple[Blur, ...]]:
    """The frames with their noise and merit, in a few classes by their blur on the grid."""
    optics = np.maximum([model.psf.sigma**2 + extra.get(frame.index, 0) for frame in frames], 0)
    variance = (optics + DETECTOR_VARIANCE) * sizes**2
    relative = variance / np.quantile(variance, 0.5, method="lower")
    rungs = np.clip(np.round(np.log(relative) / np.log(BLUR_CLASS_RATIO)), *BLUR_CLASS_RANGE)
    values, counts = np.unique(rungs, return_counts=True)
    kept = np.sort(values[np.argsort(-counts, kind="stable")[:MAX_BLUR_CLASSES]])
    classes = np.abs(rungs[:, None] - kept).argmin(axis=1)
    blurs = tuple(
        replace(model.psf, sigma=float(np.sqrt(np.median(optics[classes == n])))).on_grid(
            float(np.median(sizes[classes == n]))
        )
        for n in range(len(kept))
    )
    noises = np.array([model.frame_noise.get(frame.index, model.noise) for frame in frames])
    noises = np.sqrt(np.mean((noises / model.noise) ** 2, axis=1))
    gains = np.array([frame.placed.brightness.gain for frame in frames])[:, list(model.bands)]
    # Low for a noisy frame, for a hazy one whose contrast had to be raised, and a cloudy one.
    clarity = np.array([frame.placed.statistics.clearness for frame in frames])
    merits = clarity / (np.maximum(noises, 1) * gains.mean(axis=1) ** 2) / relative
    found = zip(frames, noises.tolist(), classes.tolist(), merits.tolist(), strict=True)
    return [replace(f, noise=noise, blur=n, merit=merit) for f, noise, n, merit in found], blurs
