"""The CRS in a .prj beside a file. GDAL reads the world file there, but not this."""

from __future__ import annotations

from pyproj import CRS
from pyproj.exceptions import CRSError
from rasterio.io import DatasetReader

from sr_dask.archive.files.gdal import grid_of
from sr_dask.errors import InputError
from sr_dask.geometry.grid import Grid
from sr_dask.storage.location import Location, reaching
from sr_dask.storage.text import decoded


def stated_grid(file: DatasetReader, place: Location) -> Grid | None:
    """The georeferencing of the open file at `place`, if it has a transform and a CRS."""
    if file.crs or file.transform.is_identity or not file.transform.determinant:
        return grid_of(file)
    if place.url != str(place):  # a signed link is good for that one file
        return None
    stem = place.name.rpartition(".")[0]
    for name in (f"{stem}.prj", f"{stem}.PRJ", f"{place.name}.prj"):
        with reaching(beside := place.parent / name):
            if beside.exists():
                return Grid.of(file.shape, file.transform, _crs(beside).to_wkt())
    return None


def is_placed(file: DatasetReader, place: Location) -> bool:
    return bool(stated_grid(file, place) or file.gcps[1] or file.rpcs)


def _crs(place: Location) -> CRS:
    """Under its EPSG code if it has one, which ESRI's form leaves out."""
    data = place.read()
    try:
        text = decoded(data, str(place))
    except InputError:  # only names hold more than ASCII
        text = data.decode("latin-1")
    try:
        crs = CRS.from_user_input(text.strip())
    except CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(
            f"{place} holds no CRS that can be understood. Put its WKT or its EPSG code, such as "
            "EPSG:32633, in it."
        )
    code = crs.to_epsg()
    is_same = code and CRS.from_epsg(code).equals(crs, ignore_axis_order=True)
    return CRS.from_epsg(code) if code and is_same else crs
