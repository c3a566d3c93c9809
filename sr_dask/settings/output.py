"""Options for the output grid."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import field_validator

from sr_dask.settings.area import aoi_text
from sr_dask.settings.fields import Options, PathText, option


class OutputOptions(Options):
    scale: float = option(
        "calibrate", 2.0, "output pixels to a frame pixel, 1 to 4", "S", ge=1, le=4
    )
    extent: Literal["union", "reference"] = option(
        "solve", "union", "cover all frames, or only the reference"
    )
    aoi: PathText | None = option(
        "solve", None, "read and solve only this area, in degrees or as GeoJSON", "W,S,E,N|FILE"
    )
    bounds: tuple[float, float, float, float] | None = option(
        "solve",
        None,
        "read and solve only this region, in the output's CRS (with none, in the output's x and y)",
        ("X0", "Y0", "X1", "Y1"),
    )
    tile: int | None = option(
        "solve",
        None,
        "side of a tile and of a stored chunk, in output pixels, 32 to 4096",
        "PIXELS",
        ge=32,
        le=4096,
    )

    @field_validator("aoi", mode="before")
    @classmethod
    def _is_area(cls, value: Any) -> str | None:
        return aoi_text(value)
