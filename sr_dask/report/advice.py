"""What a user should know about the frames' fates, and what to do about it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from statistics import median

from sr_dask.archive.frames.frame import COPY_OF
from sr_dask.mosaic.summary import FrameFate
from sr_dask.storage.text import some_of

POOR_RESIDUAL_PX = 0.5  # a frame this far off is out of phase with the finest detail it holds
UNUSUAL = 3.0  # times the median residual
FEW_LOOKS = 2.0  # below this there is little to fuse
REMEDIES = {
    "masked": "If that is wrong, check --masks and the files' nodata value.",
    "overlap": "Bare ground or cloud cannot be matched. Otherwise, add frames that bridge the gap.",
}


def advise(
    frames: Sequence[FrameFate],
    mean_coverage: float,
    scale: float,
    *,
    has_fields: bool = False,
    is_homography: bool = False,
) -> list[str]:
    """A few warnings, however many frames there are. Residuals are those before any fields."""
    warnings, left_out = [], defaultdict(list)
    if copies := [frame for frame in frames if (frame.reason or "").startswith(COPY_OF)]:
        warnings.append(
            f"{_subject(copies)} left out, since a copy of another frame holds nothing new."
        )
    for frame in frames:
        if not (frame.placed or (frame.reason or "").startswith(COPY_OF)):
            left_out[(frame.reason or "").rstrip(".")].append(frame)
    for reason, own in left_out.items():
        remedies = (remedy for word, remedy in REMEDIES.items() if word in reason)
        remedy = next(remedies, "Mend or remove the input, and run again with --overwrite.")
        warnings.append(f"{_subject(own)} left out: {reason}. {remedy}")
    placed = [frame for frame in frames if frame.placed]
    if len(placed) > 1 and (alone := [frame for frame in placed if not frame.links]):
        warnings.append(
            f"{_subject(alone)} placed by georeferencing alone, as no match with another frame "
            "was found. That is normal for frames that only abut. Where they overlap, look for "
            "doubled edges, and mask any cloud with --masks."
        )
    limit = POOR_RESIDUAL_PX
    if has_fields:  # they take up what is usual in this survey
        limit = max(limit, UNUSUAL * median(frame.residual_px or 0 for frame in placed))
    if poor := [frame for frame in placed if (frame.residual_px or 0) > limit]:
        warnings.append(
            f"{_subject(poor)} more than {limit:.2g} px off at the tie points. Relief, "
            "motion or changed ground can cause that. If the result looks soft there, leave "
            f"such frames out{'' if is_homography else ' or try --motion homography'}."
        )
    if scale > 1 and mean_coverage < FEW_LOOKS and len(placed) > 1:  # one frame has its own warning
        warnings.append(
            f"A pixel is seen by {mean_coverage:.1f} frames on average, so most of the mosaic is "
            "enlarged and holds no new detail. Add overlapping frames, or use --scale 1."
        )
    return warnings


def _subject(frames: Sequence[FrameFate]) -> str:
    names = some_of(frame.name for frame in frames)
    return f"{names} is" if len(frames) == 1 else f"{len(frames)} frames ({names}) are"
