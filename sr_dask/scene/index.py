"""The registered frames of one layer against one grid: which lie under a window, as plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class Day:
    """A frame's day in a `Calendar`, and the brightness that an image of that day is given."""

    number: int
    brightness: Brightness


@dataclass(frozen=True)
class SceneFrame:
    """One frame's part in a scene. `noise` is in units of the layer's typical noise.

    `merit` is higher for a frame that holds more detail. `extent` bounds it on the grid.
    `preference` is that of its `Statistics`, over the frame's pixels.
    """

    index: int
    frame: Frame
    placed: PlacedFrame
    to_grid: FrameMap
    extent: Window
    noise: float
    preference: Mesh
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


class SceneIndex:
    """A scene with a spatial index of its frames. It stays on the client."""

    def __init__(self, scene: Scene, frames: Sequence[SceneFrame]) -> None:
        self.scene, self.frames = scene, frames
        self._tree = shapely.STRtree([_box(frame.extent) for frame in frames])

    def under(self, window: Window) -> tuple[SceneFrame, ...]:
        return tuple(self.frames[n] for n in sorted(self._tree.query(_box(window))))

    def in_cells(self, window: Window) -> Window:
        return window.aligned(cell_size(self.scene.pixel_size))

    def region(self, core: Window, halo: int) -> Region:
        window = self.in_cells(core.padded(halo))
        return Region(self.scene, window, tuple(self._near(f, window) for f in self.under(window)))

    def _near(self, frame: SceneFrame, window: Window) -> SceneFrame:
        """With its preference only near `window`. The whole would be most of a task's size."""
        if (scene := self.scene).surface:  # only the worker knows which part the window shows
            return frame
        beyond = (window & frame.extent).padded(MOST_NODE_STEP_PX * cell_size(scene.pixel_size))
        xy = project(frame.to_grid.array_to_frame, frame.to_grid.inverse(beyond.lattice(5)))
        reach = frame.preference.step + (scene.fields.reach_px if scene.fields else 0)
        corners = np.nan_to_num([xy.min(axis=0) - reach, xy.max(axis=0) + reach])
        return replace(frame, preference=frame.preference.around(corners))


def _box(window: Window) -> shapely.Polygon:
    return shapely.box(window.x0, window.y0, window.x1, window.y1)


def canvas_extent(alignment: Alignment) -> Window:
    """The canvas pixels that the placed frames cover."""
    if alignment.surface:
        return Window.around(np.vstack([w.outline(1) for w in alignment.surface.extents.values()]))
    outlines = [
        FrameMap(frame.placement, alignment.pin).forward(Window.of(frame.placement.shape).outline())
        for frame in alignment.placed.values()
    ]
    # A frame that juts out by less than this reaches no further pixel's centre, up to scale 4.
    return Window.around(np.concatenate(outlines), slack=0.1)


def index_scene(
    stack: Stack,
    alignment: Alignment,
    registration: Location,
    model: LayerModel,
    canvas_to_grid: np.ndarray,
    *,
    reduction: int = 1,
    grey: bool = False,
    hard_pin: bool = True,
) -> SceneIndex:
    """The scene of the layer that `model` describes. With `grey`, its bands are mixed into one."""
    layer = [model.bands[0] in own.bands for own in stack.frames[0].layers].index(True)
    reach = alignment.fields.reach_px if alignment.fields else 0
    frames = []
    for k, placed in alignment.placed.items():
        frame = stack.frames[k]
        array_to_frame = frame.layers[layer].grid.matrix @ zoom(reduction)
        to_grid = FrameMap(placed.placement, alignment.pin, canvas_to_grid, array_to_frame)
        to_grid = replace(to_grid, band_bend=frame.layers[layer].bend)
        outline = Window.of(frame.shape).padded(int(reach) + 2).outline()
        extent = Window.around(replace(to_grid, array_to_frame=np.eye(3)).forward(outline)).padded(
            2
        )
        if alignment.surface:
            if k not in alignment.surface.extents:
                continue
            extent = Window.around(project(canvas_to_grid, alignment.surface.extents[k].outline(1)))
        noise = float(np.sqrt(np.mean((model.frame_noise.get(k, model.noise) / model.noise) ** 2)))
        if model.is_flat:
            placed = replace(placed, brightness=Brightness.neutral(len(frame.band_names)))
        cells = placed.statistics.preference
        side = max(frame.shape) / max(cells.shape[1:])
        preference = Mesh(cells, side, (side / 2, side / 2))
        slim = replace(placed.statistics, preference=cells[:, :0], spectra=None)
        frames.append(
            SceneFrame(
                k, frame, replace(placed, statistics=slim), to_grid, extent, noise, preference
            )
        )
    # Margins are whole multiples of these, and must not differ between 2 and 1.99999999.
    sizes = np.round([frame.to_grid.pixel_size() for frame in frames], 6)
    frames, blurs = _classified(frames, sizes, model, model.frame_blur if reduction == 1 else {})
    mix = np.diag(1 / model.noise)
    scene = Scene(
        stack.pixels,
        layer,
        model.bands,
        reduction,
        model.centre.astype(np.float32),
        (model.components()[0][:1] @ mix if grey else mix).astype(np.float32),
        float(np.quantile(sizes, 0.5, method="lower")),
        blurs,
        alignment.fields,
        registration,
        next((frame for frame in frames if frame.index == alignment.reference), None),
        hard_pin,
        alignment.surface,
    )
    return SceneIndex(scene, frames)


def _clarity(frame: SceneFrame, model: LayerModel) -> float:
    """Low for a noisy frame, for a hazy one whose contrast had to be raised, and a cloudy one."""
    gain = float(np.mean(frame.placed.brightness.gain[list(model.bands)]))
    return frame.placed.statistics.clearness / (max(frame.noise, 1) * gain**2)


def _classified(
    frames: Sequence[SceneFrame], sizes: np.ndarray, model: LayerModel, extra: Mapping[int, float]
) -> tuple[list[SceneFrame], tuple[Blur, ...]]:
    """Sort the frames into a few classes by their blur on the grid."""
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
    return [
        replace(frame, blur=int(n), merit=float(_clarity(frame, model) / ratio))
        for frame, n, ratio in zip(frames, classes, relative, strict=True)
    ], blurs
