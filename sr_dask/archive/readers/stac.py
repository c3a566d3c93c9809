"""Scenes from STAC items, item collections and static catalogues, through pystac."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from sr_dask.archive.files.extras import library
from sr_dask.archive.frames.choices import Choices
from sr_dask.archive.frames.given import Given
from sr_dask.archive.frames.masks import MaskFile, MaskRule, product_rule
from sr_dask.archive.readers.scene import BandFile, Scene
from sr_dask.errors import InputError
from sr_dask.storage.location import Location, reaching
from sr_dask.storage.text import cause_of, decoded, some_of

STAC_SUFFIXES = (".json", ".geojson")
_RASTERS = (".tif", ".tiff", ".jp2")
_NO_BANDS = {
    "thumbnail",
    "overview",
    "metadata",
    "visual",
    "preview",
    "cloud",
    "saturation",
    "aot",
    "wvp",
}


@dataclass(frozen=True)
class Item:
    """A `pystac.Item`, and the file that its relative links count from."""

    item: Any
    place: Location

    @property
    def key(self) -> object:
        """The same for one item, whichever files it is found in."""
        return self.item.id, tuple(
            _resolved(own.href, self.place) for own in self.item.assets.values()
        )

    @property
    def date(self) -> str:
        when = self.item.datetime or self.item.common_metadata.start_datetime
        return when.isoformat()[:19] if when else ""

    @property
    def cloud_cover(self) -> float | None:
        return self.item.properties.get("eo:cloud_cover")


def is_stac(place: Location) -> bool:
    try:
        return '"stac_version"' in decoded(place.read(), place.name)
    except InputError:
        return False


def read_items(place: Location, seen: set[str]) -> Iterator[Item]:
    """The items in a file and, for a catalogue, below it. No file in `seen` is read again."""
    if place.url in seen:
        return
    seen.add(place.url)
    pystac = library("pystac", "stac", place)
    with reaching(place):
        text = decoded(place.read(), str(place))
    try:
        record = json.loads(text)
        if record.get("type") in ("Feature", "FeatureCollection"):
            items = [pystac.Item.from_dict(_plain(own)) for own in record.get("features", [record])]
            links = []
        else:
            items = []
            links = [own["href"] for own in record["links"] if own["rel"] in ("item", "child")]
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        pystac.STACError,
        pystac.STACTypeError,
    ) as error:
        cause = cause_of(error)[:100]
        raise InputError(
            f"{place} is no STAC item or collection ({cause}). Leave it out."
        ) from None
    yield from (Item(item, place) for item in items)
    for href in links:
        yield from read_items(_resolved(href, place), seen)


def _plain(record: dict[str, Any]) -> dict[str, Any]:
    """Without links, which pystac would otherwise be free to follow."""
    return {**record, "links": []}


def held_items(held: Any) -> list[Item] | None:
    """The items of a pystac object that Python holds; None for anything else."""
    if not type(held).__module__.startswith("pystac"):
        return None
    items = (
        held.get_items(recursive=True)
        if hasattr(held, "get_items")
        else getattr(held, "items", [held])
    )
    return [Item(item, Location.of(item.get_self_href() or item.id)) for item in items]


def _resolved(href: str, base: Location) -> Location:
    if href.startswith("file://"):
        return Location.of(unquote(href))
    if "://" in href or os.path.isabs(href):
        return Location.of(href)
    scheme, _, folder = base.parent.url.rpartition("://")
    path = os.path.normpath(f"{folder}/{href}")
    return Location(f"{scheme}://{path}" if scheme else path)


def item_source(found: Item, choices: Choices, masks: str | None, rule: MaskRule | None) -> Given:
    """The item as a source. `masks` names its mask's asset or is "none"."""
    item, path = found.item, f"{found.place}#{found.item.id}"
    assets = {key: asset for key, asset in item.assets.items() if _is_raster(asset)}
    known = sorted((key for key in assets if product_rule(key)), key=len)
    if masks is not None:
        known = [key for key in assets if key.lower() == masks.lower()]
        if not known and masks != "none":
            raise InputError(f"{path} has no asset {masks}. Choose from {some_of(assets, 30)}.")
    mask = None
    if known:
        place = _resolved(assets[known[0]].href, found.place)
        mask = MaskFile(place, rule or product_rule(known[0]) or MaskRule())
    offered = [
        band
        for key, asset in assets.items()
        if key not in known and not product_rule(key)
        for band in _bands(key, asset, found)
    ]
    if not offered:
        raise InputError(f"{path} has no GeoTIFF or JPEG 2000 asset. Leave it out.")
    offered.sort(key=lambda band: (band.is_picture, band.gsd))
    if choices.bands is None:
        chosen = _default_bands(offered)
    else:
        names, aliases = [band.file.name for band in offered], [band.aliases for band in offered]
        chosen = [offered[n] for n in choices.band_indices(names, path, aliases)]
    files = tuple(band.file for band in chosen)
    return Given(Scene(item.id, path, files, found.date, choices.nodata), item.id, path, mask)


@dataclass(frozen=True)
class _Band:
    file: BandFile
    aliases: tuple[str, ...]
    gsd: float
    is_picture: bool


def _is_raster(asset: Any) -> bool:
    kind = asset.media_type or ""
    return "tiff" in kind or "jp2" in kind or Location(asset.href).suffix in _RASTERS


def _bands(key: str, asset: Any, found: Item) -> Iterator[_Band]:
    fields, shared = asset.extra_fields, found.item.properties.get("eo:bands", [])
    spectral = fields.get("bands") or fields.get("eo:bands") or []
    spectral = [own if isinstance(own, dict) else (shared[own:] or [{}])[0] for own in spectral]
    stored = fields.get("raster:bands") or []
    count = max(len(spectral), len(stored), 1)
    for n in range(count):
        said: Mapping[str, Any] = {
            name.removeprefix("raster:").removeprefix("eo:"): value
            for part in (fields, *stored[n : n + 1], *spectral[n : n + 1])
            for name, value in part.items()
        }
        aliases = tuple(said[name] for name in ("name", "common_name") if said.get(name))
        stem = os.path.splitext(key)[0] if key.lower().endswith(_RASTERS) else key
        name = stem if count == 1 else (*aliases, f"{stem}{n + 1}")[0]
        nodata = None if said.get("nodata") is None else float(said["nodata"])
        place, index = _resolved(asset.href, found.place), n if count > 1 else None
        yield _Band(
            BandFile(name, place, said.get("scale"), said.get("offset"), nodata, index),
            (*aliases, key) if aliases else (),
            said.get("gsd")
            or said.get("spatial_resolution")
            or abs(said.get("proj:transform", [0])[0]),
            bool(_NO_BANDS & {*(asset.roles or ()), key.lower().split("_")[0]}),
        )


def _default_bands(offered: list[_Band]) -> list[_Band]:
    """The spectral bands of the finest resolution that several share, each once."""
    bands = [band for band in offered if not band.is_picture] or offered
    bands = [band for band in bands if band.aliases] or bands
    once = {(band.aliases or (band.file.name,))[0]: band for band in reversed(bands)}
    counts = Counter(band.gsd for band in once.values())
    gsd = min(counts, key=lambda gsd: (counts[gsd] == 1, gsd))
    return [band for band in bands if band.gsd == gsd and band in once.values()]
