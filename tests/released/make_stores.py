"""Make the stores and the record of the interface that guard a release.

Run it with that release installed, and commit the new folder:

    python tests/released/make_stores.py tests/released/format1

It uses the public interface alone, apart from the parser, which lists the flags.
"""

import hashlib
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import fsspec
import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from scipy import ndimage

import sr_dask
from sr_dask.cli.parser import build_parser

SHAPE, COUNT, FINENESS = (64, 72), 5, 4
TO_MAP = Affine(10, 0, 500_000, 0, -10, 5_000_000)
POINTS = [[3.0, 4.0], [36.5, 30.25], [70.0, 60.0]]
SETTINGS = """\
scale = 1.5
reference = "frame0.tif"
extent = "reference"
tile = 64
local-motion = true
noise = [12.0]
"""


def sharp_ground(rng):
    white = rng.normal(size=[FINENESS * side for side in SHAPE])
    plots = 1500 + 500 * np.sign(ndimage.gaussian_filter(white, 6))
    return plots + 3000 * ndimage.gaussian_filter(white, 3)


def write_frames(folder):
    """Each frame but the first is bent by a wave, which only a displacement field follows."""
    rng = np.random.default_rng(0)
    ground = ndimage.gaussian_filter(sharp_ground(rng), 1.8)
    profile = {"count": 1, "dtype": "uint16", "crs": "EPSG:32633", "transform": TO_MAP}
    paths = [folder / f"frame{k}.tif" for k in range(COUNT)]
    for k, path in enumerate(paths):
        yx = np.indices(SHAPE) + 0.5
        wave = 0.5 * np.sin(yx[::-1] / 12 + rng.uniform(0, 6, (2, 1, 1)))
        yx += (k > 0) * (wave + rng.uniform(-1, 1, (2, 1, 1)))
        frame = ndimage.map_coordinates(ground, yx * FINENESS - 0.5, mode="mirror")
        with rasterio.open(path, "w", "GTiff", *SHAPE[::-1], **profile) as file:
            file.write((frame + rng.normal(0, 12, SHAPE)).round().astype("uint16"), 1)
    return paths


def digests(store):
    """Of every image in a result."""
    dataset = xr.open_zarr(store)
    return {
        name: hashlib.sha256(np.ascontiguousarray(dataset[name].values).tobytes()).hexdigest()
        for name in ("image", "uncertainty", "coverage")
    }


def mapped(result):
    return [result.frame_to_mosaic(k, POINTS).tolist() for k in range(COUNT)]


def input_kinds():
    """Inputs whose names, sizes and times are the same on every machine, with their options."""
    memory, root = fsspec.filesystem("memory"), "memory://released"
    values = np.arange(1, 257, dtype="uint16").reshape(1, 16, 16)
    with rasterio.MemoryFile() as held:
        with held.open("GTiff", 16, 16, 1, "EPSG:32633", TO_MAP, "uint16") as file:
            file.write(values)
        image = held.read().ljust(4096, b"\0")  # its size must not depend on GDAL's version
    for name in ("plain/a", "plain/b", "masks/a", "masks/b", "2020-05-01/B02", "2020-05-01/B03"):
        memory.pipe_file(f"/released/{name}.tif", image)
    band = {"href": "plain/a.tif", "raster:bands": [{"scale": 0.5, "nodata": 0}]}
    item = {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": "take",
        "geometry": None,
        "properties": {"datetime": "2020-05-01T10:00:00Z"},
        "assets": {"red": band, "scl": {"href": "masks/a.tif"}},
    }
    memory.pipe_file("/released/item.json", json.dumps(item).encode())
    return {
        "files": (f"{root}/plain", {"masks": f"{root}/masks/*.tif", "nodata": 7}),
        "product": (f"{root}/2020-05-01", {}),
        "catalogue": (f"{root}/item.json", {"masks": "scl", "clear": [4, 5]}),
        "array": (np.stack([values[0]] * 2), {}),
    }


def interface():
    """What a program can rely on: each function's parameters, each flag, each member."""
    public = {name: getattr(sr_dask, name) for name in sr_dask.__all__}
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        "names": sorted(public),
        "parameters": {
            name: [
                [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                for p in inspect.signature(member).parameters.values()
            ]
            for name, member in public.items()
            if inspect.isfunction(member) or name == "Result"
        },
        "flags": {
            name: {
                flag: [action.nargs, action.metavar]
                for action in parser._actions
                for flag in action.option_strings
            }
            for name, parser in commands.items()
        },
        "result": [name for name in dir(sr_dask.Result) if not name.startswith("_")],
    }


def main(target):
    target.mkdir()
    (target / "settings.toml").write_text(SETTINGS)
    options = {"config": target / "settings.toml", "quiet": True}
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        # Stores record where their frames lay, and that must be no path of one machine.
        for path in write_frames(scratch):
            fsspec.filesystem("memory").put_file(str(path), f"/frames/{path.name}")
        with _client() as client:
            stack, options["client"] = target / "stack.zarr", client
            sr_dask.ingest("memory://frames", stack, client=client, quiet=True)
            sr_dask.run(stack, target / "registered.zarr", until="register", **options)
            shutil.copytree(target / "registered.zarr", target / "finished.zarr")
            result = sr_dask.run(stack, target / "finished.zarr", **options)
            forecast = sr_dask.plan(stack, **options)
            fingerprints = {}
            for kind, (inputs, own) in input_kinds().items():
                sr_dask.ingest(inputs, scratch / kind, client=client, quiet=True, **own)
                stamp = json.loads((scratch / kind / "zarr.json").read_text())["attributes"]
                fingerprints[kind] = stamp["sr_dask"]["fingerprints"]["ingest"]
    assert "local fields" in result.summary["motion"]
    pixels = xr.open_zarr(stack, consolidated=False, mask_and_scale=False)["pixels0"].values
    expected = {
        "digests": digests(result.path),
        "stack": hashlib.sha256(pixels.tobytes()).hexdigest(),
        "frame_to_mosaic": mapped(result),
        "fingerprints": fingerprints,
        "forecast": sorted(vars(forecast)),
        "interface": interface(),
    }
    (target / "expected.json").write_text(json.dumps(expected) + "\n")


def _client():
    """In this process, whose memory holds the frames."""
    from distributed import Client

    return Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
