"""Options that choose and tune the method."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sr_dask.settings.fields import Options, option

TAKEN_BY = {
    "prior": ("map",),
    "loss": ("map",),
    "iterations": ("ibp", "btv", "btv-fast", "color", "dynamic", "mrf", "ml"),
    "back_projection": ("ibp",),
    "freeze": ("ibp",),
    "trim": ("ibp",),
    "causal": ("dynamic",),
    "optimiser": ("mrf",),
    "defocus": ("mrf",),
}
"""The methods that each option applies to. With any other it is refused, never ignored."""


class MethodOptions(Options):
    method: str = option(
        "solve",
        "map",
        "how to reconstruct: map, ml, ibp, btv, btv-fast, shift-add, color, dynamic, cma, mrf, "
        "average, median or bicubic",
        "NAME",
    )
    cfa: Literal["RGGB", "GRBG", "GBRG", "BGGR"] | None = option(
        "register", None, "the frames are Bayer mosaics, whose first 2x2 pixels have these colours"
    )
    prior: Literal["tikhonov", "gmrf", "gmrf2", "huber"] | None = option(
        "solve", None, "map: a classic prior in place of the default solver (with --loss: huber)"
    )
    loss: Literal["l2", "l1", "huber"] | None = option(
        "solve", None, "map: a classic data term in place of the default solver (with --prior: l2)"
    )
    iterations: int | None = option(
        "solve", None, "steps of an iterative method other than map; for ml, the most", "N", ge=1
    )
    back_projection: Literal["psf", "squared", "point"] = option(
        "solve", "psf", "ibp: the kernel that spreads each error"
    )
    freeze: float = option(
        "solve",
        0.1,
        "ibp: fix a pixel that twice changes by less than this many noise sigmas; 0 for never",
        "SIGMAS",
        ge=0,
    )
    trim: bool = option("solve", False, "ibp: drop each pixel's highest and lowest correction")
    causal: bool = option("solve", False, "dynamic: use only the frames up to each moment")
    optimiser: Literal["descent", "gnc", "annealing"] = option(
        "solve", "descent", "mrf: gnc and annealing add line fields"
    )
    defocus: list[Annotated[float, Field(ge=0, le=4)]] | None = option(
        "solve", None, "mrf: each frame's Gaussian blur, in frame pixels", "SIGMA[,...]"
    )

    @field_validator("cfa", mode="before")
    @classmethod
    def _any_case(cls, pattern: Any) -> Any:
        return pattern.upper() if isinstance(pattern, str) else pattern

    @model_validator(mode="before")
    @classmethod
    def _still_camera(cls, options: Any) -> Any:
        """Defocus lowers contrast and spreads edges, which would be fitted as gain and motion."""
        if isinstance(options, dict) and options.get("method") == "mrf":
            return {"photometry": False, "local_motion": False, **options}
        return options

    @model_validator(mode="after")
    def _applicable(self) -> Self:
        for name, methods in TAKEN_BY.items():
            given = getattr(self, name) != MethodOptions.model_fields[name].default
            if given and self.method not in methods:
                raise ValueError(
                    f"--{name.replace('_', '-')} is for --method {', '.join(methods)}, "
                    f"not {self.method}. Leave it out"
                )
        return self
