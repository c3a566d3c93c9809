"""From listed files, or from objects that Python holds, to the sources of frames."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sr_dask.archive.cubes.layout import lay_out
from sr_dask.archive.cubes.variables import held_variables, zarr_variables
from sr_dask.archive.discovery.products import (
    chosen_bands,
    find_products,
    product_folder,
    product_source,
)
from sr_dask.archive.frames.choices import Choices, date_in
from sr_dask.archive.frames.frame import UnreadableError
from sr_dask.archive.frames.given import Given
from sr_dask.archive.frames.masks import MaskRule
from sr_dask.archive.readers import READERS, stac
from sr_dask.archive.readers.arrays import ArrayFile
from sr_dask.archive.readers.cube import CubeFrames, ZarrArrays, digest
from sr_dask.archive.readers.raster import RasterFile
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
    choices, products = wanted.choices, find_products(files)
    waiting = {id(product): product for product in products.values()}
    bands = chosen_bands(list(waiting.values()), choices) if waiting else []
    folders = {product.folder for product in waiting.values()}
    read: set[str] = set()
    items: set[object] = set()
    for file in files:
        if file in stores:
            yield _in_zarr(file, wanted)
        elif file.suffix in stac.STAC_SUFFIXES:
            yield _in_items(stac.read_items(file, read), items, wanted)
        elif product := products.get(file):
            if waiting.pop(id(product), None):
                given, date = product_source(product, bands, choices, wanted.rule)
                if choices.has_date(date, given.path):
                    yield Found((replace(given, mask=None) if wanted.mask else given,))
        elif folders and product_folder(file) in folders:
            continue  # a product's other layers: true colour, aerosol, angles
        elif choices.has_date(date_in(file.name) or date_in(file.parent.name), str(file)):
            source = READERS.get(file.suffix, RasterFile)(file, choices)
            if isinstance(source, ArrayFile):
                source = replace(source, one_frame=len(files) > 1)
            yield Found((Given(source, file.name, str(file)),))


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
