"""From what the user names to the sources that hold the frames."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sr_dask.archive.choices import Choices, date_in
from sr_dask.archive.cubes.layout import Cube, lay_out
from sr_dask.archive.cubes.variables import held_variables, zarr_variables
from sr_dask.archive.frames import UnreadableError
from sr_dask.archive.given import Given
from sr_dask.archive.limits import check_count
from sr_dask.archive.listing import Listing, ask_each, natural_key
from sr_dask.archive.masks import MaskFile, MaskRule, product_rule
from sr_dask.archive.products import chosen_bands, find_products, product_folder, product_source
from sr_dask.archive.readers import READERS, stac
from sr_dask.archive.readers.arrays import ArrayFile
from sr_dask.archive.readers.cube import CubeFrames, CubePixels, ZarrArrays, digest
from sr_dask.archive.readers.raster import RasterFile
from sr_dask.archive.readers.scene import Scene
from sr_dask.archive.stack import Stack, open_stack
from sr_dask.errors import InputError
from sr_dask.records import fingerprint
from sr_dask.settings import Settings, flag
from sr_dask.stamps import read_stamp
from sr_dask.storage import Location, reaching
from sr_dask.text import some_of


@dataclass(frozen=True)
class Inputs:
    """Sources still to be ingested, or a stack that is read where it lies.

    `fingerprint` changes whenever any of `paths` does. `masks` are still to be paired with the
    frames. With `in_place`, the sources are the frames of one cube, which need not be copied.
    """

    paths: tuple[str, ...]
    fingerprint: str
    sources: tuple[Given, ...] = ()
    stack: Stack | None = None
    masks: tuple[MaskFile, ...] = ()
    in_place: CubePixels | None = None
    skip_unreadable: bool = False
    picks_frames: bool = False
    notes: tuple[str, ...] = ()


def find_inputs(named: Sequence[Any], settings: Settings) -> Inputs:
    """Resolve paths, URLs, arrays and STAC objects, in the order given. No image is opened."""
    if not named:
        raise InputError("No input was given. Name at least one frame.")
    are_paths = [isinstance(name, str | os.PathLike) for name in named]
    if any(are_paths) and not all(are_paths):
        raise InputError("The inputs mix paths with other objects. Give inputs of one kind.")
    if "" in [name for name in named if isinstance(name, str)]:
        raise InputError("An input is an empty string. Name a file, a folder or a pattern.")
    search = _Search(settings)
    if not all(are_paths):
        return search.inputs(
            [s for n, held in enumerate(named) for s in search.held(held, n, len(named))]
        )
    files = search.listing.files([Location.of(name) for name in named])
    for store in search.listing.stores:
        store.check_is_plain()
        if (stamp := read_stamp(store)) and len(files) == 1:
            return _own_stack(store, settings)
        if stamp and stamp.kind == "stack":
            raise InputError(f"{store} is a stack, which takes no other input.")
        if stamp:  # an earlier result that lies among the frames
            files.remove(store)
    taken = {mask.place for mask in search.masks}
    return search.inputs(list(search.sources([file for file in files if file not in taken])))


def _own_stack(place: Location, settings: Settings) -> Inputs:
    stack = open_stack(place)
    if given := [name for name in settings.shaping("ingest") if name != "skip_unreadable"]:
        raise InputError(
            f"{place} is a stack, which is past {flag(given[0])}. Give that to sr-dask ingest."
        )
    return Inputs((place.url,), stack.fingerprint, stack=stack)


class _Search:
    """Turns files and objects into sources, and keeps track of all that the result depends on."""

    def __init__(self, settings: Settings) -> None:
        self.listing = Listing(keep_missing=settings.skip_unreadable)
        self._settings, self._choices = settings, Choices.of(settings)
        self._rule = MaskRule.asked(settings)
        self._states: list[Any] = []
        self._stores: list[Location] = []
        self._has_stac = False
        self._items: set[object] = set()
        # --masks names files, or else a variable or an asset. Either way the product's own is off.
        self._mask_name, self._mask_error = settings.masks, None
        self.masks: list[MaskFile] = []
        if settings.masks and settings.masks != "none":
            try:
                files = Listing().files([Location.of(settings.masks)])
            except InputError as error:
                self._mask_error = InputError(f"--masks: {error}")
            else:
                self.masks = [MaskFile(file, self._rule or MaskRule()) for file in files]
                self._mask_name = "none"

    def sources(self, files: Sequence[Location]) -> Iterator[Given]:
        products = find_products(files)
        distinct = list({id(product): product for product in products.values()}.values())
        bands = chosen_bands(distinct, self._choices) if distinct else []
        folders, done = {product.folder for product in distinct}, set()
        seen: set[str] = set()
        for file in files:
            if file in self.listing.stores:
                yield from self._zarr(file)
            elif file.suffix in stac.STAC_SUFFIXES:
                yield from self._stac(list(stac.read_items(file, seen)))
            elif product := products.get(file):
                if id(product) not in done:
                    done.add(id(product))
                    given, date = product_source(product, bands, self._choices, self._rule)
                    if self._choices.has_date(date, given.path):
                        yield replace(given, mask=None) if self._mask_name else given
            elif folders and product_folder(file) in folders:
                continue  # a product's other layers: true colour, aerosol, angles
            elif self._choices.has_date(date_in(file.name) or date_in(file.parent.name), str(file)):
                source = READERS.get(file.suffix, RasterFile)(file, self._choices)
                if isinstance(source, ArrayFile):
                    source = replace(source, one_frame=len(files) > 1)
                yield Given(source, file.name, str(file))

    def held(self, held: Any, number: int, count: int) -> Iterator[Given]:
        if (items := stac.held_items(held)) is not None:
            yield from self._stac(items)
            return
        if not hasattr(held, "shape") and not hasattr(held, "data_vars"):
            raise InputError(
                f"An input is a {type(held).__name__}. Give paths, arrays or STAC items."
            )
        name = f"array#{number}" if count > 1 else "array"
        variables, attrs = held_variables(held, name, one_frame=count > 1)
        cube = self._cube(variables, attrs, name)
        self._states.append((digest(variables), attrs))
        if cube.times:
            arrays = {key: variable.array for key, variable in variables.items()}
            yield Given(CubeFrames(cube, arrays), name, name, is_held=True)

    def _cube(self, variables: Any, attrs: Any, source: str) -> Cube:
        cube = lay_out(variables, attrs, source, self._choices, self._mask_name, self._rule)
        if cube.layout.mask:
            self._mask_error = None
        return cube

    def _zarr(self, place: Location) -> Iterator[Given]:
        with reaching(place):
            try:
                variables, attrs = zarr_variables(place)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError) as error:
                raise UnreadableError.of(place, error) from None
            cube = self._cube(variables, attrs, str(place))
            version = fingerprint(place.tree_state())
        self._states.append((str(place), version))
        self._stores.append(place)
        for one in cube.split():
            source = CubeFrames(one, ZarrArrays(place, version))
            yield Given(source, source.frames()[0].name, str(place))

    def _stac(self, items: Sequence[stac.Item]) -> Iterator[Given]:
        self._has_stac, self._mask_error, most = True, None, self._settings.max_cloud
        for item in items:
            is_clear = most is None or (item.cloud_cover or 0) <= most
            is_new = item.key not in self._items
            self._items.add(item.key)
            if is_new and is_clear and self._choices.has_date(item.date, item.item.id):
                given = stac.item_source(item, self._choices, self._mask_name, self._rule)
                self._states.append(repr(given))
                yield given

    def inputs(self, sources: Sequence[Given]) -> Inputs:
        settings = self._settings
        self._check(sources)
        files = [file for given in sources for file in _files_of(given)]
        files += [mask.place for mask in self.masks]
        # A catalogue vouches for its remote assets, which need not answer one by one.
        watched = [file for file in files if file.is_local or not self._has_stac]
        states = list(zip(map(str, watched), ask_each(Location.state, watched), strict=True))
        in_place, first = None, sources[0].source
        if isinstance(first, CubeFrames) and len(self._stores) == 1 and not files:
            in_place = CubePixels(first.cube.layout, first.arrays)
        return Inputs(
            tuple(map(str, files + self._stores)),
            fingerprint(states, self._states, settings.shaping("ingest")),
            tuple(sources),
            masks=tuple(sorted(self.masks, key=lambda mask: natural_key(mask.place))),
            in_place=in_place,
            skip_unreadable=settings.skip_unreadable,
            picks_frames=settings.frames is not None,
            notes=(*self.listing.note(), *self._mask_notes(sources)),
        )

    def _check(self, sources: Sequence[Given]) -> None:
        settings = self._settings
        if self._mask_error:
            raise self._mask_error
        if settings.max_cloud is not None and not self._has_stac:
            raise InputError("--max-cloud goes by what STAC items say, and no input is one.")
        if not sources:
            filters = [
                flag(n) for n in ("dates", "max_cloud", "masks") if getattr(settings, n) is not None
            ]
            cause = f"is left after {' and '.join(filters)}" if filters else "is among the inputs"
            raise InputError(f"No frame {cause}. Check the inputs and the options.")
        check_count(len(sources), sources[-1].path)
        has_mask = self.masks or any(given.mask or _cube_mask(given) for given in sources)
        if self._rule and not has_mask:
            raise InputError(
                f"{self._rule} says how to read masks, but there are none. See --masks."
            )

    def _mask_notes(self, sources: Sequence[Given]) -> Iterator[str]:
        if self.masks and not self._rule and (usual := product_rule(self.masks[0].place.name)):
            yield (
                f"{self.masks[0].place.name}: non-zero was taken as usable, but such a mask "
                f"usually needs {usual}"
            )
        bare = [given.name for given in sources if not given.mask]
        if 0 < len(bare) < len(sources):
            yield f"{some_of(bare)}: no mask was found, though other frames have one"


def _cube_mask(given: Given) -> bool:
    return isinstance(given.source, CubeFrames) and given.source.cube.layout.mask is not None


def _files_of(given: Given) -> list[Location]:
    source = given.source
    files = [band.place for band in source.files] if isinstance(source, Scene) else []
    places = [*files, getattr(source, "place", None), given.mask and given.mask.place]
    return [place for place in places if place]
