"""Options for placing the frames."""

from __future__ import annotations

from typing import Literal

from sr_dask.settings.fields import Options, PathText, option


class RegistrationOptions(Options):
    reference: PathText | None = option(
        "register",
        None,
        "pin geometry and brightness to this frame, or to the mean of a stack of one place",
        "FILE|mean",
    )
    motion: Literal["auto", "translation", "rigid", "similarity", "affine", "homography"] = option(
        "register", "auto", "how whole frames may move"
    )
    lens: bool = option("register", True, "fit radial distortion to frames from a camera")
    local_motion: bool = option(
        "register", True, "fit a displacement field to each frame where the data call for one"
    )
    photometry: bool = option("register", True, "match gain, offset and vignetting between frames")
