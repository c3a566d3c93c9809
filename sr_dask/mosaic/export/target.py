"""A file that appears whole or not at all, on a disk or under a URL."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import fsspec
import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning

from sr_dask.errors import InputError
from sr_dask.storage.location import Location, reaching

CACHE_BYTES = 256 << 20


@contextmanager
def making(target: Location) -> Iterator[Path]:
    """A local path to write, which becomes `target` if nothing goes wrong."""
    with (
        _scratch(target) as scratch,
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
    ):
        made = Path(scratch, f"made{Path(target.name).suffix.lower()}")
        yield made
        if target.is_local:
            made.replace(target.url)
        else:
            with reaching(target):
                filesystem, path = fsspec.core.url_to_fs(target.url)
                filesystem.put_file(str(made), path)


def _scratch(target: Location) -> tempfile.TemporaryDirectory[str]:
    """Beside a local target, so that the finished file need only be renamed."""
    folder = Path(target.url).parent if target.is_local else None
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=folder, prefix=".sr-dask-")
    except OSError as error:
        raise InputError(
            f"{target} cannot be written: {error.strerror}. Choose another place."
        ) from None
