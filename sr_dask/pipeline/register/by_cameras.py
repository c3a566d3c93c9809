"""Placing frames that have cameras: ties from coarse to fine, the adjustment, and the DEM."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sr_dask.archive.orientation.dem import ELLIPSOID, Dem, open_dem
from sr_dask.archive.stack.store import Stack
from sr_dask.cluster.runner import Cluster
from sr_dask.errors import InputError
from sr_dask.geometry.camera import Camera
from sr_dask.geometry.earth import reprojected
from sr_dask.geometry.grid import Grid, Window
from sr_dask.geometry.maps import Placement
from sr_dask.geometry.transforms import fit, project
from sr_dask.pipeline.register.camera_ties import compare_pairs, follow
from sr_dask.pipeline.register.first_ties import first_ties, guessed
from sr_dask.registration.adjustment.network import Network
from sr_dask.registration.cameras.block import Block, Site
from sr_dask.registration.cameras.blunders import Blunders, find_blunders
from sr_dask.registration.cameras.tracks import LEAST_CONVERGENCE, Tracks
from sr_dask.registration.matching import pairs
from sr_dask.registration.matching.links import MIN_TIES, Link
from sr_dask.registration.matching.preview import PREVIEW_PX
from sr_dask.registration.matching.ties import Ties
from sr_dask.scene.sensors import by_rpcs, middle_of
from sr_dask.settings import Settings
from sr_dask.storage.location import Location
from sr_dask.storage.text import some_of
from sr_dask.surface.casting import footprint
from sr_dask.surface.model import Ground, Relief
from sr_dask.surface.voids import filled

LEVEL_RATIO = 4  # between the cells of one round of ties and the next
MOST_DEM_NODES = 2048  # along a side of the copy that ties are laid on
GEOID_M = 100.0  # the most that a geoid lies from the ellipsoid


@dataclass(frozen=True)
class Oriented:
    """Frames with adjusted cameras. `notes` are for the user."""

    canvas: Grid
    cameras: dict[int, Camera]
    relief: Relief
    tracks: Tracks
    errors: np.ndarray
    notes: tuple[str, ...]


def has_cameras(stack: Stack, settings: Settings) -> bool:
    """Raises `InputError` if the frames lack the cameras that the settings need."""
    if settings.cameras or not settings.dem:
        return bool(settings.cameras)
    first = next(frame for frame in stack.frames if not frame.fault)
    found = any(frame.rpc for frame in stack.frames if not frame.fault)
    if not found and not (settings.dem_file and first.stated):
        raise InputError(
            f"--dem needs frames with cameras, and {first.source} has no RPCs that describe it. "
            "Give their positions and angles with --cameras, or leave --dem out."
        )
    return found


def check_cameras(stack: Stack, settings: Settings) -> None:
    """Refuse what the headers alone show that `orient` would."""
    if settings.dem_file:
        open_dem(Location.of(settings.dem_file))
    if has_cameras(stack, settings) and settings.dem == "auto":
        sensors = by_rpcs(stack.frames, [k for k, own in enumerate(stack.frames) if not own.fault])
        _check_convergence(sensors.on(sensors.first_canvas(settings)))


def orient(
    stack: Stack, quality: Mapping[int, float], settings: Settings, work: Location, cluster: Cluster
) -> Oriented:
    dem = open_dem(Location.of(settings.dem_file)) if settings.dem_file else None
    first = first_ties(stack, quality, dem, settings, work, cluster)
    sensors, canvas, heights = first.sensors, first.canvas, first.heights
    is_lifted = bool(dem and not sensors.poses and _has_lift(dem, canvas))
    if dem and is_lifted:
        sensors = replace(sensors, lift=dem.lift)
    cameras = sensors.on(canvas)
    middles = np.array([middle_of(cameras[k], height) for k, height in heights.items()])
    if settings.dem == "auto" and not sensors.poses:  # the ties have shown it of frame cameras
        _check_convergence(cameras)
    size = float(
        np.median([c.pixel_size(at) for c, at in zip(cameras.values(), middles, strict=True)])
    )
    lenses = sensors.lenses if settings.lens else {}
    side = np.median([max(camera.shape) for camera in cameras.values()])
    coarsest = int(np.ceil(np.log(max(side / PREVIEW_PX / 2, 1)) / np.log(LEVEL_RATIO)))

    def adjusted(name: str, mended: Mapping[int, np.ndarray]) -> Block:
        stated = cameras | {k: cameras[k].corrected(by) for k, by in mended.items()}
        site = _site(stated, heights, size, dem, canvas, is_lifted=is_lifted)
        block = Block.of(stated, lenses, site, free=mended)
        block = block.tied(first.tracks, guessed(first.tracks, heights))
        rounds = [coarsest + 1] * (not block.is_tied) + list(range(coarsest, -1, -1))
        for n, level in enumerate(rounds, 1):
            zoom, ledger = 1 / (size * LEVEL_RATIO**level), work / f"{name}-{n}"
            block = block.refined(follow(stack, block.cameras, block.ground, zoom, ledger, cluster))
        return block

    block = adjusted("followed", {})
    blunders = find_blunders(block.bundle)
    if blunders.corrections:  # they have bent the block, and moved it along the DEM
        block = adjusted("followed-again", blunders.corrections)
    notes = (*first.notes, *_blunder_notes(blunders, stack), *_dem_notes(block, dem, settings))
    datum = _datum(dem, settings)
    unit_m = dem.unit_m * block.dem_factor if dem else 1.0
    relief = Relief(block.ground, datum, size, unit_m, block.offset_m)
    return Oriented(canvas, block.cameras, relief, block.bundle.tracks, block.bundle.errors, notes)


def _has_lift(dem: Dem, canvas: Grid) -> bool:
    degrees = reprojected(project(canvas.matrix, canvas.window.outline(1)), canvas.crs, "EPSG:4326")
    return bool(np.isfinite(dem.lift(degrees)).all())


def _datum(dem: Dem | None, settings: Settings) -> str:
    if dem:
        return dem.datum or f"the datum of {dem.raster.place.name}, which states none"
    if settings.cameras:
        return f"the datum of the cameras in {Location.of(settings.cameras).name}"
    return ELLIPSOID


def _check_convergence(cameras: Mapping[int, Camera]) -> None:
    real = [camera for camera in cameras.values() if camera.kind != "ortho"]
    leans = np.array([camera.lean(camera.centre) * camera.unit_m for camera in real]).reshape(-1, 2)
    widest = float(np.hypot(*np.ptp(leans, axis=0))) if real else 0.0
    if not widest > LEAST_CONVERGENCE:
        have = (
            f"these are at most {np.degrees(widest):.1f}° apart"
            if real[1:]
            else "there are not two with RPCs"
        )
        raise InputError(
            f"--dem auto needs two views at least {np.degrees(LEAST_CONVERGENCE):.0f}° apart, and "
            f"{have}. Add a view from another angle, or give the heights with --dem FILE."
        )


def _site(
    cameras: Mapping[int, Camera],
    heights: Mapping[int, float],
    size: float,
    dem: Dem | None,
    canvas: Grid,
    *,
    is_lifted: bool,
) -> Site:
    points = np.concatenate([camera.spread(heights[k]) for k, camera in cameras.items()])
    area = Window.around(points[:, :2])
    area = area.padded(max(area.shape) // 8)  # lower ground lies further out
    if dem is None:
        return Site(area, size, points)
    middle = points[:, :2].mean(axis=0)
    step = max(size, dem.raster.pixel_size(canvas, middle) / 2, max(area.shape) / MOST_DEM_NODES)
    if not np.isfinite(step):
        raise outside(dem)
    cells = area.scaled(1 / step)
    values = dem.heights(canvas.zoomed(1 / step), cells)
    if not np.isfinite(values).any():
        raise outside(dem)
    origin = tuple((cells.origin + 0.5) * step)
    nodes = np.stack([values, filled(values)]).astype(np.float32)
    return Site(area, size, points, (nodes, step, origin), dem.unit_is_stated, is_lifted)


def outside(dem: Dem) -> InputError:
    return InputError(
        f"{dem.raster.place} has no heights under the frames. Give a DEM of their ground, or check "
        "the CRS of both."
    )


def _blunder_notes(blunders: Blunders, stack: Stack) -> list[str]:
    wrong, doubtful = (
        some_of(stack.frames[k].name for k in own) if own else ""
        for own in (blunders.corrections, blunders.doubtful)
    )
    notes = {
        f"The other cameras contradict the position or angles stated for {wrong}, so the ties "
        "alone place it. Check it in --cameras.": wrong,
        f"The position or angles stated for one of {doubtful} are wrong, and the ties do not tell "
        "which, so the mosaic may be out of place. Check them in --cameras.": doubtful,
    }
    return [note for note, names in notes.items() if names]


def _dem_notes(block: Block, dem: Dem | None, settings: Settings) -> list[str]:
    if dem is None:
        note = "The ground is a smooth surface through the ties. For its relief, add --dem auto."
        return [note] * (settings.dem is None)
    notes, name = [], dem.raster.place.name
    if block.dem_factor != 1:
        unit = "feet" if dem.unit_m * block.dem_factor < 0.5 else "metres"
        notes.append(f"{name} states no unit, and is read in {unit}, as the ties show.")
    leans = [
        np.hypot(*camera.lean(camera.centre)) * camera.unit_m
        for camera in block.cameras.values()
        if camera.kind == "rpc"
    ]
    is_open = block.offset_m is None and not block.site.shares_datum
    if leans and is_open and not (settings.gcps or settings.align_to):
        notes.append(
            f"{name} counts from {dem.datum or 'an unstated datum'} and RPCs from the ellipsoid, "
            f"and neither a geoid grid nor converging views tell the difference. The mosaic is "
            f"{10 * np.mean(leans):.1f} m out of place for each 10 m of it, so up to "
            f"{GEOID_M * np.mean(leans):.0f} m. Install PROJ's grid, or give --gcps or --align-to."
        )
    return notes


def level_placement(camera: Camera, ground: Ground) -> Placement:
    """The plane map nearest to a camera's, for whatever needs only a frame's rough place."""
    points = ground.shown(camera)
    points = camera.spread(sum(ground.span) / 2) if len(points) < 4 else points
    points[:, 2] = np.median(points[:, 2])
    corners = camera.landed(Window.of(camera.shape).outline(1), points[0, 2])
    model = "homography" if np.isfinite(corners).all() else "affine"  # which has no horizon
    return Placement(camera.shape, fit(model, camera.project(points), points[:, :2]))


def as_network(
    oriented: Oriented, quality: Mapping[int, float], work: Location, cluster: Cluster
) -> Network:
    """The frames on level ground, and links between neighbours that share ties."""
    cameras, ground, tracks = oriented.cameras, oriented.relief.ground, oriented.tracks
    outlines = {k: footprint(ground.shown(camera)) for k, camera in cameras.items()}
    looks = defaultdict(lambda: np.empty(0, int), tracks.by_frame())
    shared = {}
    for a, b in pairs.by_footprint({k: xy for k, xy in outlines.items() if len(xy) > 3}, quality):
        _, i, j = np.intersect1d(
            tracks.point[looks[a]], tracks.point[looks[b]], return_indices=True
        )
        if len(i) >= MIN_TIES:
            shared[a, b] = looks[a][i], looks[b][j]
    samples = compare_pairs(list(shared), cameras, ground, work, cluster)
    links, errors = [], []
    for (pair, (i, j)), own in zip(shared.items(), samples, strict=True):
        covariance = tracks.sigma[j, None, None] ** 2 * np.eye(2)
        links.append(Link(*pair, Ties(tracks.xy[i], tracks.xy[j], covariance, len(i)), own))
        errors.append(np.median(oriented.errors[np.r_[i, j]]))
    placements = {k: level_placement(camera, ground) for k, camera in cameras.items()}
    return Network("cameras", placements, links, np.array(errors))
