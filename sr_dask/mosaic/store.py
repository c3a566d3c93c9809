"""The result store: a Zarr v3 group that xarray, rioxarray and GDAL place on the map."""

from __future__ import annotations

import json
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr
from pyproj import CRS
from zarr.codecs import BloscCodec

from sr_dask.geometry.grid import Grid, Window
from sr_dask.storage import Location

ARRAYS = ("image", "uncertainty", "coverage", "band", "y", "x", "spatial_ref")
NAN_FILL = "AAAAAAAA+H8="  # xarray keeps a float _FillValue as a base64 double
MAX_COVERAGE = np.iinfo(np.uint16).max


def create_arrays(output: Location, grid: Grid, band_names: Sequence[str], chunk: int) -> None:
    """Make the empty layers, with a chunk for each band of each tile, and their coordinates."""
    placed: dict[str, Any] = {}
    if grid.crs:
        placed = {
            "grid_mapping": "spatial_ref",
            "coordinates": "spatial_ref",
            "_CRS": {"wkt": grid.crs},
        }
    chunks = tuple(min(side, chunk) for side in grid.shape)
    codec = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
    for name in ("image", "uncertainty"):
        zarr.create_array(
            (output / name).url,
            shape=(len(band_names), *grid.shape),
            chunks=(1, *chunks),
            dtype="float32",
            fill_value=np.nan,
            compressors=codec,
            dimension_names=("band", "y", "x"),
            attributes={**placed, "_FillValue": NAN_FILL, "long_name": list(band_names)},
            overwrite=True,
        )
    zarr.create_array(
        (output / "coverage").url,
        shape=grid.shape,
        chunks=chunks,
        dtype="uint16",
        fill_value=0,
        compressors=codec,
        dimension_names=("y", "x"),
        attributes={**placed, "long_name": "frames that see the pixel"},
        overwrite=True,
    )
    _write_coordinates(output, grid, len(band_names))


def _write_coordinates(output: Location, grid: Grid, bands: int) -> None:
    def write(name: str, values: np.ndarray, attributes: dict[str, Any]) -> None:
        dimensions = (name,) * values.ndim
        zarr.create_array(
            (output / name).url,
            data=values,
            dimension_names=dimensions,
            attributes=attributes,
            overwrite=True,
        )

    write("band", np.arange(1, bands + 1), {})
    axes: dict[str, dict[str, Any]] = {"X": {}, "Y": {}}
    if grid.crs:
        crs = CRS(grid.crs)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about what CF cannot say; crs_wkt says it all
            described = crs.to_cf()
        axes |= {axis["axis"]: axis for axis in crs.cs_to_cf() if "axis" in axis}
        transform = " ".join(map(repr, grid.transform.to_gdal()))
        wkt = {"crs_wkt": grid.crs, "spatial_ref": grid.crs, "GeoTransform": transform}
        write("spatial_ref", np.array(0), described | wkt)
    if not grid.is_rotated:  # a rotated grid has no x and y axes, only its GeoTransform
        a, _, c, _, e, f = grid.coefficients
        write("x", c + a * (np.arange(grid.shape[1]) + 0.5), axes["X"])
        write("y", f + e * (np.arange(grid.shape[0]) + 0.5), axes["Y"])


def write_tile(
    output: Location, tile: Window, image: np.ndarray, uncertainty: np.ndarray, coverage: np.ndarray
) -> None:
    """Write whole chunks. Doing it twice does no harm."""
    for name, values in (
        ("image", image),
        ("uncertainty", uncertainty),
        ("coverage", np.minimum(coverage, MAX_COVERAGE).astype(np.uint16)),
    ):
        (output / name).array(writable=True)[(..., *tile.slices)] = values


def members(output: Location) -> dict[str, Any]:
    """The metadata of the arrays at the root, to be consolidated there."""
    found = {name: output / name / "zarr.json" for name in ARRAYS}
    return {name: json.loads(place.read()) for name, place in found.items() if place.exists()}
