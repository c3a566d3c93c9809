"""Satellite products with a file for each band: from file names to scenes."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sr_dask.archive.frames.choices import Choices, band_key, date_in
from sr_dask.archive.frames.given import Given
from sr_dask.archive.frames.masks import PRODUCT_MASKS, MaskFile, MaskRule, product_rule
from sr_dask.archive.readers.scene import BandFile, Scene
from sr_dask.storage.location import Location

PRODUCT_PART = re.compile(r"MASKS|IMG_DATA|R\d+m", re.IGNORECASE)
"""The folders into which a product sorts its files."""

_COMMON = "coastal blue green red rededge rededge1 rededge2 rededge3 nir nir08 nir09 swir1 swir2"
_COMMON_BANDS = [*_COMMON.split(), "swir16", "swir22", "pan"]
_NAME = re.compile(
    r"(?:(?P<scene>.*?)[_.-])??(?:(?P<level>FRE|SRE|SR|ST|TOA)_)?"
    rf"(?P<token>B\d\d?A?|band_?\d\d?|{'|'.join([*_COMMON_BANDS, *PRODUCT_MASKS])})"
    r"(?:_(?P<size>\d+)m|_R(?P<rank>\d))?\.(?:tiff?|jp2)",
    re.IGNORECASE,
)


@dataclass
class Product:
    """The files of one scene: those of its bands by name, and its mask."""

    folder: str
    prefix: str
    bands: dict[str, Location] = field(default_factory=dict)
    mask: Location | None = None
    is_alone: bool = True  # in its folder


def is_product_file(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and not name.startswith("MSK_")


def product_folder(file: Location) -> str:
    folder = file.parent
    while PRODUCT_PART.fullmatch(folder.name):
        folder = folder.parent
    return folder.url


def find_products(files: Sequence[Location]) -> dict[Location, Product]:
    """The product that each file belongs to. A lone band with no mask is an ordinary file."""
    groups = defaultdict(list)
    for file in files:
        if is_product_file(file.name) and (parts := _NAME.fullmatch(file.name)):
            # Of two files for one band take the finer, and THEIA's slope-corrected one.
            rank = int(parts["size"] or parts["rank"] or 0), parts["level"] == "SRE"
            groups[product_folder(file), parts["scene"] or ""].append((rank, parts["token"], file))
    crowd = Counter(folder for folder, _ in groups)
    found: dict[Location, Product] = {}
    for (folder, prefix), members in groups.items():
        product = Product(folder, prefix, is_alone=crowd[folder] == 1)
        for _, token, file in sorted(members, key=lambda member: member[0]):
            if token.lower() in PRODUCT_MASKS:
                product.mask = product.mask or file
            else:
                product.bands.setdefault(token, file)
        if product.bands and len(product.bands) + bool(product.mask) > 1:
            found |= {file: product for _, _, file in members}
    # Beside whole products, one with a single band left is incomplete and no ordinary file.
    for (folder, prefix), members in groups.items() if found else ():
        (_, token, file), *_ = members
        if file not in found and token.lower() not in PRODUCT_MASKS:
            found[file] = Product(folder, prefix, {token: file}, is_alone=crowd[folder] == 1)
    return found


def chosen_bands(products: Sequence[Product], choices: Choices) -> list[str]:
    """The bands of every frame: those asked for, or else those that most products have."""
    spellings: dict[str, str] = {}
    counts = Counter(spellings.setdefault(band_key(b), b) for p in products for b in p.bands)
    names = sorted(counts, key=_spectral_order)
    if choices.bands is None:
        return [name for name in names if 2 * counts[name] >= max(counts.values())]
    numbers = [re.findall(r"^b(?:and_?)?0*(\d+)$", name.lower()) for name in names]
    return [names[n] for n in choices.band_indices(names, products[0].folder, numbers)]


def _spectral_order(name: str) -> tuple[int, str]:
    if name.lower() in _COMMON_BANDS:
        return _COMMON_BANDS.index(name.lower()), name
    return int(re.sub(r"\D", "", name)), name


def product_source(
    product: Product, bands: Sequence[str], choices: Choices, rule: MaskRule | None
) -> tuple[Given, str]:
    """The product as a source, and its date."""
    whole = product.is_alone or not product.prefix
    path = product.folder if whole else f"{product.folder}/{product.prefix}"
    name = os.path.basename(path)
    date = date_in(product.prefix) or date_in("-".join(product.folder.split("/")[-1:]))
    date = date or date_in("-".join(product.folder.split("/")[-3:]))
    files: Mapping[str, Location] = {band_key(band): file for band, file in product.bands.items()}
    missing = [band for band in bands if band_key(band) not in files]
    fault = f"{path} has no file for band {', '.join(missing)} (see --bands)." if missing else ""
    own = tuple(BandFile(band, files[band_key(band)]) for band in bands if band not in missing)
    mask = None
    if product.mask:
        mask = MaskFile(product.mask, rule or product_rule(product.mask.name) or MaskRule())
    return Given(Scene(name, path, own, date, choices.nodata, fault), name, path, mask), date
