"""Options that override what calibration finds."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from sr_dask.settings.fields import Options, option


class CameraOptions(Options):
    blur: float | None = option(
        "calibrate", None, "sigma of the Gaussian optics, in frame pixels", "SIGMA", ge=0, le=4
    )
    noise: list[Annotated[float, Field(gt=0)]] | None = option(
        "calibrate", None, "noise in the input's units: one value, or one a band", "SIGMA[,...]"
    )
    strength: float | None = option(
        "calibrate", None, "weight of the prior; higher is smoother", "WEIGHT", gt=0
    )
