"""STAC items in the providers' own spellings, with small assets."""

import json
import os

import numpy as np
import shapely
from pyproj import Transformer

from tests.archive.reading import write
from tests.scenes import CRS, TO_MAP

SENTINEL = {"collection": "sentinel-2-l2a", "platform": "sentinel-2a"}
SCALED = {"raster:bands": [{"scale": 0.0001, "offset": -0.1, "nodata": 0}]}


def flat(count, side=12):
    return np.full((side, side), count, "uint16")


def item(folder, name, day, assets, *, to_map=TO_MAP, url=None, profile=None, **properties):
    """`assets` are pixels, or pixels and the asset's fields. `url` serves `folder`."""
    described = {}
    for key, asset in assets.items():
        values, fields = asset if isinstance(asset, tuple) else (asset, {})
        path = folder / name / f"{key}.tif"
        write(path, values, transform=to_map, crs=CRS, **profile or {})
        href = f"{url}/{os.path.relpath(path, folder)}" if url else str(path)
        grid = {"proj:shape": values.shape[-2:], "proj:transform": to_map[:6]}
        described[key] = {"href": href, "type": "image/tiff", **grid, **fields}
    rows, columns = values.shape[-2:]
    corners = [to_map * corner for corner in ((0, 0), (columns, 0), (columns, rows), (0, rows))]
    to_degrees = Transformer.from_crs(CRS, 4326, always_xy=True)
    outline = shapely.Polygon([to_degrees.transform(*corner) for corner in corners])
    record = {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": properties.pop("collection", "scenes"),
        "geometry": outline.__geo_interface__,
        "bbox": outline.bounds,
        "links": [{"rel": "self", "href": f"{url}/items/{name}"}] if url else [],
        "properties": {
            "datetime": f"{day}T10:00:00Z" if "T" not in day else day,
            "proj:epsg": int(CRS.partition(":")[2]),
            **properties,
        },
        "assets": described,
    }
    return json.loads(json.dumps(record))


def saved(folder, items, name="items.json", **more):
    (folder / name).write_text(json.dumps({"type": "FeatureCollection", "features": items, **more}))
    return folder / name
