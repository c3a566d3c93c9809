"""From listed files, or from objects that Python holds, to the sources of frames."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sr_dask.archive.cubes.layout import lay_out
from sr_dask.archive.cubes.variables import held_variables, zarr_variables
from sr_dask.archive.discovery.grouping import file_sources
from sr_dask.archive.frames.choices import Choices
from sr_dask.archive.frames.frame import UnreadableError
from sr_dask.archive.frames.given import Given
from sr_dask.archive.frames.masks import MaskRule
from sr_dask.archive.readers import stac
from sr_dask.archive.readers.cube import CubeFrames, ZarrArrays, digest
from sr_dask.errors import InputError
from sr_dask.storage.location import Location, reaching
from sr_dask.storage.records import fingerprint


@dataclass(frozen=True)
class Wanted:
    """What the user chose. `mask` names a variable or an asset, or is "none"."""

    choices: Choices
    mask: str | None
    rule: MaskRule | None
    max_cloud: float | None


@dataclass(frozen=True)
class Found:
    """The sources in one input. `states` change when it does, in ways that its files do not show.

    It `knows_mask` if it is of a kind in which `Wanted.mask` names something.
    """

    sources: tuple[Given, ...]
    states: tuple[Any, ...] = ()
    store: Location | None = None
    is_catalogue: bool = False
    knows_mask: bool = False


def in_files(
    files: Sequence[Location], stores: Collection[Location], wanted: Wanted
) -> Iterator[Found]:
    images = [f for f in files if f not in stores and f.suffix not in stac.STAC_SUFFIXES]
    sources = file_sources(images, wanted.choices, wanted.mask, wanted.rule)
    read: set[str] = set()
    items: set[object] = set()
    for file in files:
        if file in stores:
            yield _in_zarr(file, wanted)
        elif file.suffix in stac.STAC_SUFFIXES:
            yield _in_items(stac.read_items(file, read), items, wanted)
        elif own := sources.get(file):
            cubes = [given.source.cube for given in own if isinstance(given.source, CubeFrames)]
            yield Found(own, knows_mask=any(cube.layout.mask for cube in cubes))


def in_objects(objects: Sequence[Any], wanted: Wanted) -> Iterator[Found]:
    items: set[object] = set()
    for number, held in enumerate(objects):
        if (own := stac.held_items(held)) is not None:
            yield _in_items(own, items, wanted)
            continue
        if not hasattr(held, "shape") and not hasattr(held, "data_vars"):
            raise InputError(
                f"An input is a {type(held).__name__}. Give paths, arrays or STAC items."
            )
        name = f"array#{number}" if len(objects) > 1 else "array"
        variables, attrs = held_variables(held, name, one_frame=len(objects) > 1)
        cube = lay_out(variables, attrs, name, wanted.choices, wanted.mask, wanted.rule)
        arrays = {key: variable.array for key, variable in variables.items()}
        yield Found(
            (Given(CubeFrames(cube, arrays), name, name, is_held=True),) * bool(cube.times),
            ((digest(variables), attrs),),
            knows_mask=cube.layout.mask is not None,
        )


def _in_zarr(place: Location, wanted: Wanted) -> Found:
    with reaching(place):
        try:
            variables, attrs = zarr_variables(place)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise UnreadableError.of(place, error) from None
        cube = lay_out(variables, attrs, str(place), wanted.choices, wanted.mask, wanted.rule)
        version = fingerprint(place.tree_state())
    sources = [CubeFrames(one, ZarrArrays(place, version)) for one in cube.split()]
    return Found(
        tuple(Given(source, source.frames()[0].name, str(place)) for source in sources),
        ((str(place), version),),
        place,
        knows_mask=cube.layout.mask is not None,
    )


def _in_items(items: Iterable[stac.Item], taken: set[object], wanted: Wanted) -> Found:
    """An item whose key is in `taken` was found before, and is passed over."""
    sources = []
    for item in items:
        is_clear = wanted.max_cloud is None or (item.cloud_cover or 0) <= wanted.max_cloud
        is_new = item.key not in taken
        taken.add(item.key)
        if is_new and is_clear and wanted.choices.has_date(item.date, item.item.id):
            sources.append(stac.item_source(item, wanted.choices, wanted.mask, wanted.rule))
    return Found(tuple(sources), tuple(map(repr, sources)), is_catalogue=True, knows_mask=True)
