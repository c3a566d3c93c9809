"""From what the user names to the sources that hold the frames."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from sr_dask.archive.frames import Source
from sr_dask.archive.readers.raster import RasterFile
from sr_dask.archive.stack import Stack, open_stack
from sr_dask.errors import InputError
from sr_dask.records import fingerprint
from sr_dask.settings import Settings
from sr_dask.storage import Location

IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg")


@dataclass(frozen=True)
class Inputs:
    """Sources still to be ingested, or a stack that is read where it lies.

    `fingerprint` changes whenever any of `paths` does.
    """

    paths: tuple[str, ...]
    fingerprint: str
    sources: tuple[Source, ...] = ()
    stack: Stack | None = None


def natural_key(path: str) -> list[int | str]:
    """Sorts frame2 before frame10."""
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", path)]


def find_inputs(named: Sequence[str | os.PathLike[str]], settings: Settings) -> Inputs:
    """Resolve files, folders and patterns, in the order given. No pixel is read."""
    if not named:
        raise InputError("No input was given. Name at least one frame.")
    places = [Location.of(name) for name in named]
    for place in places:
        if (place / "zarr.json").exists():
            if len(places) > 1 or settings.masks:
                raise InputError(f"{place} is a stack, which takes no other input and no --masks.")
            stack = open_stack(place)
            return Inputs((place.url,), stack.fingerprint, stack=stack)
    masks = _expand(Location.of(settings.masks)) if settings.masks else []
    taken = set(masks)
    paths = [path for place in places for path in _expand(place) if path not in taken]
    if not paths or (masks and len(masks) != len(paths)):
        raise InputError(
            f"--masks {settings.masks} matches {len(masks)} files, but there are {len(paths)} "
            "frames. Give one mask for each frame."
        )
    mask_of = dict(zip(sorted(paths, key=natural_key), masks, strict=False))
    sources = tuple(RasterFile(path, mask_of.get(path)) for path in paths)
    states = [(path, (state := os.stat(path)).st_size, state.st_mtime_ns) for path in paths + masks]
    return Inputs(tuple(paths + masks), fingerprint(states, settings.shaping("ingest")), sources)


def _expand(place: Location) -> list[str]:
    if place.is_file():
        return [place.url]
    if place.exists():
        names = [name for name in place.children() if name.lower().endswith(IMAGE_SUFFIXES)]
        found = [(place / name).url for name in names if not name.startswith(".")]
        problem = f"The folder {place} holds no image files."
    else:
        found = [path for path in glob.glob(place.url, recursive=True) if os.path.isfile(path)]
        problem = f"{place} {'matches no file' if glob.has_magic(place.url) else 'does not exist'}."
    if not found:
        raise InputError(f"{problem} Check the path.")
    return sorted(found, key=natural_key)
