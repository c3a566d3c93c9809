"""One of several processings of a take. The others hold the same photons, and would count twice."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from sr_dask.archive.catalogues.item import Item

SAME_PASS_S = 2400  # catalogues date a pass by its start or by its granule; the next is 6000 s on
COVERED = 0.95  # of a footprint. Two parts of one tile, from two ground stations, are both kept
_VERSIONS = ("version", "processing:version", "processing:datetime")
_MADE = ("s2:generation_time", "landsat:product_generated", "processing:datetime")


def superseded(items: Sequence[Item]) -> set[Item]:
    """The items of which a later processing is among them."""
    kept: dict[object, list[Item]] = defaultdict(list)
    older = set()
    for item in sorted(items, key=_rank, reverse=True):
        rivals = kept[item.sensor, _satellite(item), _tile(item), item.date[:10]]
        if any(_replaces(rival, item) for rival in rivals):
            older.add(item)
        elif item.date and (item.sensor or item.first_of(*_VERSIONS, "deprecated") is not None):
            rivals.append(item)
    return older


def _replaces(newer: Item, older: Item) -> bool:
    apart = datetime.fromisoformat(newer.date) - datetime.fromisoformat(older.date)
    is_redone = _rank(newer)[:4] != _rank(older)[:4]
    if newer.sensor:
        slack_s = SAME_PASS_S * (is_redone or newer.product_name == older.product_name)
        is_same = abs(apart.total_seconds()) <= slack_s and _part(newer) == _part(older)
    else:  # other cameras take many frames in a second, so only a version tells
        is_same = not apart and is_redone
    if not is_same or newer.outline is None or older.outline is None:
        return is_same
    return bool((newer.outline & older.outline).area >= COVERED * older.outline.area)


def _satellite(item: Item) -> str:
    if found := re.match(r"S(2[A-D])_|L[COTEM]0?(\d)", item.product_name):
        return found[1] or found[2]
    platform = str(item.first_of("platform", "eo:platform")).upper()
    return re.sub(r"^(SENTINEL|LANDSAT)[-_ ]?", "", platform)


def _tile(item: Item) -> str:
    """Sentinel-2's tile, or Landsat's path and row."""
    names = f"{item.product_name} {item.id} {item.first_of('grid:code', 's2:mgrs_tile')}"
    found = re.search(r"(?<![A-Z\d])T?(\d\d?[C-X][A-Z]{2})(?![A-Z\d])|_L\w{3}_(\d{6})_", names)
    return (found[1] or found[2]).zfill(5) if found and item.sensor else ""


def _part(item: Item) -> bool:
    """USGS lists a scene's reflectance and its temperature as two items."""
    return item.id.endswith("_ST")


def _rank(item: Item) -> tuple[object, ...]:
    version = [int(n) for n in re.findall(r"\d+", str(item.first_of(*_VERSIONS[:2])))]
    named = max(re.findall(r"(?<!\d)20\d{6}(?:T\d{6})?", item.product_name), default="")
    made = item.first_of(*_MADE)
    return (
        not item.said.get("deprecated"),
        item.baseline or 0,
        version,
        re.sub("[-:]", "", str(made)) if made else named * bool(item.sensor),
        str(item.first_of("updated", "created") or ""),
        item.id,
    )
