"""The finish stage: the summary, and last of all the stamp that says the result is whole."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.metadata import version

import numpy as np

from sr_dask.archive.stack import Stack
from sr_dask.mosaic.store import members
from sr_dask.mosaic.summary import SUMMARY, FrameFate, Summary
from sr_dask.pipeline.plan import Plan
from sr_dask.pipeline.solve import TileRecord
from sr_dask.pipeline.workspace import Workspace
from sr_dask.reconstruction.calibration import Calibration
from sr_dask.registration.alignment import Alignment
from sr_dask.settings import Settings, about
from sr_dask.stamps import Stamp, write_stamp
from sr_dask.version import __version__

LIBRARIES = ("dask", "distributed", "numba", "numpy", "rasterio", "scipy", "zarr")


def summarise(
    stack: Stack,
    alignment: Alignment,
    calibration: Calibration,
    plan: Plan,
    tiles: Sequence[TileRecord],
    settings: Settings,
    workspace: Workspace,
    stage_seconds: Mapping[str, float],
) -> Summary:
    by_band = {
        band: (model, n) for model in calibration.layers for n, band in enumerate(model.bands)
    }
    models = [by_band[band] for band in sorted(by_band)]
    frames, first = [], calibration.layers[0]
    for k, frame in enumerate(stack.frames):
        if (placed := alignment.placed.get(k)) is None:
            frames.append(FrameFate(frame.name, frame.source, False, alignment.left_out[k]))
            continue
        frames.append(
            FrameFate(
                frame.name,
                frame.source,
                placed=True,
                links=placed.links,
                residual_px=placed.residual_px,
                gain=tuple(placed.brightness.gain.tolist()),
                offset=tuple(placed.brightness.offset.tolist()),
                noise=tuple(float(model.frame_noise.get(k, model.noise)[n]) for model, n in models),
                blur=float(np.sqrt(max(first.psf.sigma**2 + first.frame_blur.get(k, 0), 0))),
            )
        )
    left_out = [f"{frame.name} is left out: {frame.reason}" for frame in frames if not frame.placed]
    options = settings.model_dump(mode="json")
    return Summary(
        grid=plan.grid,
        scale=settings.scale,
        origin=(plan.window.x0, plan.window.y0),
        band_names=stack.frames[0].band_names,
        motion=alignment.model + (" with local fields" if alignment.fields else ""),
        noise=tuple(float(model.noise[n]) for model, n in models),
        blur=tuple(model.psf.sigma for model, _ in models),
        strength=tuple(model.strength for model, _ in models),
        resolution_gain=calibration.resolution_gain,
        mean_coverage=sum(tile.looks for tile in tiles) / max(sum(tile.seen for tile in tiles), 1),
        frames=tuple(frames),
        warnings=(*calibration.warnings, *left_out, *stack.notes),
        settings={
            name: value for name, value in options.items() if about(name)["stage"] != "cluster"
        },
        versions={"sr-dask": __version__} | {name: version(name) for name in LIBRARIES},
        stage_seconds={stage: round(seconds, 2) for stage, seconds in stage_seconds.items()},
        registration=workspace.folder_name("register"),
    )


def finish(summary: Summary, workspace: Workspace) -> None:
    output = workspace.output
    (output / SUMMARY).save(summary)
    write_stamp(output, Stamp("result", True, workspace.fingerprints), members=members(output))
    workspace.folder("solve").remove()
