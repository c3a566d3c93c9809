"""What a run did, as it is stored in `summary.json` beside the image."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sr_dask.geometry.grid import Grid

SUMMARY = "summary.json"


@dataclass(frozen=True)
class FrameFate:
    """What became of one input frame. `reason` says why it was left out, if it was.

    `gain`, `offset` and `noise` have a value a band. `blur` is its optics' sigma in its pixels.
    """

    name: str
    source: str
    placed: bool
    reason: str | None = None
    links: int = 0
    residual_px: float | None = None
    gain: tuple[float, ...] = ()
    offset: tuple[float, ...] = ()
    noise: tuple[float, ...] = ()
    blur: float | None = None


@dataclass(frozen=True)
class Summary:
    """`origin` is the output's corner on the canvas zoomed by `scale`.

    `noise`, `blur` and `strength` are the values used, for each band. `registration` is the folder
    of the stored alignment, within the result.
    """

    grid: Grid
    scale: float
    origin: tuple[int, int]
    band_names: tuple[str, ...]
    motion: str
    noise: tuple[float, ...]
    blur: tuple[float, ...]
    strength: tuple[float, ...]
    resolution_gain: float | None
    mean_coverage: float
    frames: tuple[FrameFate, ...]
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    versions: dict[str, str]
    stage_seconds: dict[str, float]
    registration: str
