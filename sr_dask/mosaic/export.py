"""A result as a Cloud Optimized GeoTIFF, written window by window."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning

from sr_dask.errors import InputError
from sr_dask.mosaic.result import load_summary
from sr_dask.storage import Location

WINDOW_PX = 2048
CACHE_BYTES = 256 << 20


def export_result(result: Location, target: Location, *, overwrite: bool = False) -> None:
    """Write the image to `target`, which appears whole or not at all."""
    summary, path = load_summary(result), Path(target.url)
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"{target} is no GeoTIFF name. End it in .tif.")
    if target.url in (frame.source for frame in summary.frames):
        raise InputError(f"{target} is one of the result's input frames. Choose another name.")
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(f"{target} already exists. Choose another name, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
    grid, image = summary.grid, (result / "image").array()
    profile = {
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": len(summary.band_names),
        "dtype": "float32",
        "nodata": np.nan,
        **({"crs": grid.crs, "transform": grid.transform} if grid.crs else {}),
    }
    with (
        tempfile.TemporaryDirectory(dir=path.parent, prefix=".sr-dask-") as scratch,
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
    ):
        # GDAL makes a COG only as a copy of another file.
        plain, final = Path(scratch, "plain.tif"), Path(scratch, "final.tif")
        with rasterio.open(plain, "w", "GTiff", tiled=True, bigtiff="yes", **profile) as file:
            file.descriptions = summary.band_names
            for window in grid.window.split(WINDOW_PX):
                where = ((window.y0, window.y1), (window.x0, window.x1))
                file.write(image[(..., *window.slices)], window=where)
        options = {"compress": "deflate", "predictor": "yes", "bigtiff": "if_safer"}
        rasterio.shutil.copy(plain, final, driver="COG", resampling="average", **options)
        final.replace(path)
