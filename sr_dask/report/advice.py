"""What a user should know of a run: a warning for each cause, the worst first, and mere notes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from sr_dask.archive.frames.frame import COPY_OF
from sr_dask.archive.frames.notes import Harm
from sr_dask.mosaic.summary import FrameFate
from sr_dask.storage.text import some_of

Finding = tuple[Harm, str]

POOR_RESIDUAL_PX = 0.5  # a frame this far off is out of phase with the finest detail it holds
UNUSUAL = 3.0  # times the median residual
FEW_LOOKS = 2.0  # below this there is little to fuse
# The solver weighs down what disagrees, if it is at most this share of a stack this deep.
OUTVOTED_SHARE, OUTVOTING_LOOKS = 0.1, 4.0
NAMES_CHARACTERS = 60  # of the frames that one line names. The summary names them all
MASKED = "masked"
REMEDIES = {  # by a word of the reason for which a frame is left out
    MASKED: "If that is wrong, check --masks and the files' nodata value.",
    "overlap": "Unless that is cloud or bare ground, add frames that bridge the gap.",
    "--cameras": "Check the names in that file.",
    "": "Mend or remove the input, and run again with --overwrite.",
}


@dataclass(frozen=True)
class Circumstances:
    """What tells a fault from the usual. `enlargement` is in output pixels to a frame's.

    `no_detail` is the calibration's finding, if it has one. `date` is the one that the image shows.
    `has_own_masks` means that the user chose what is masked, and `ignores_relief` that the frames
    have cameras which are not used.
    """

    mean_coverage: float
    enlargement: float
    no_detail: Sequence[str] = ()
    date: str | None = None
    has_fields: bool = False
    is_homography: bool = False
    has_own_masks: bool = False
    ignores_relief: bool = False


def ranked(findings: Iterable[Finding]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The warnings, the most serious first, and the notes."""
    ordered = sorted(dict.fromkeys(findings), key=lambda finding: finding[0])
    lines = [(harm, text.removesuffix(".") + ".") for harm, text in ordered]
    return (
        tuple(text for harm, text in lines if harm != Harm.NONE),
        tuple(text for harm, text in lines if harm == Harm.NONE),
    )


def advise(frames: Sequence[FrameFate], run: Circumstances) -> list[Finding]:
    """A few findings, however many frames there are."""
    placed = [frame for frame in frames if frame.placed]
    symptoms = [*_misplaced(placed, run), *_little_detail(placed, run)]
    if run.ignores_relief and len(placed) > 1:  # their one cause has a warning of its own
        symptoms = [(Harm.NONE, text) for _, text in symptoms]
    return [*_left_out(frames, run), *symptoms]


def _left_out(frames: Sequence[FrameFate], run: Circumstances) -> Iterator[Finding]:
    copies, causes = [], defaultdict(list)
    for frame in frames:
        if (reason := frame.reason or "").startswith(COPY_OF):
            copies.append(frame)
        elif not frame.placed:
            is_fault = frame.name in reason  # a file's name may hold any word
            cause = "" if is_fault else next(word for word in REMEDIES if word in reason)
            causes[cause].append(frame)
    if copies:
        yield Harm.NONE, f"{_subject(copies)} left out, as a copy holds nothing new."
    is_series = len({frame.date[:10] for frame in frames} - {""}) > 1
    for cause, own in causes.items():
        more = ", and the like" * any(frame.reason != own[0].reason for frame in own)
        text = f"{_subject(own)} left out: {(own[0].reason or '').rstrip('.')}{more}."
        if cause == MASKED and is_series and not run.has_own_masks:  # every archive has cloudy days
            yield Harm.NONE, text
        else:
            yield Harm.INPUT, f"{text} {REMEDIES[cause]}"


def _misplaced(placed: Sequence[FrameFate], run: Circumstances) -> Iterator[Finding]:
    """Residuals are those before any fields."""

    def finding(frames: Sequence[FrameFate], fact: str, remedy: str) -> Finding:
        is_outvoted = (
            len(frames) <= OUTVOTED_SHARE * len(placed)
            and run.mean_coverage >= OUTVOTING_LOOKS
            and all(frame.date[:10] != run.date for frame in frames)
        )
        text = f"{_subject(frames)} {fact}."
        return (Harm.NONE, text) if is_outvoted else (Harm.PLACE, f"{text} {remedy}")

    if len(placed) > 1 and (alone := [frame for frame in placed if not frame.links]):
        fact = "placed by georeferencing alone, for want of a match"
        yield finding(alone, fact, "If overlaps show doubled edges, mask any cloud with --masks.")
    limit = POOR_RESIDUAL_PX
    if run.has_fields:  # they take up what is usual in this survey
        limit = max(limit, UNUSUAL * median(frame.residual_px or 0 for frame in placed))
    if poor := [frame for frame in placed if (frame.residual_px or 0) > limit]:
        other = "" if run.is_homography else " or try --motion homography"
        remedy = f"If the result looks soft there, leave such frames out{other}."
        yield finding(poor, f"more than {limit:.2g} px off at the tie points", remedy)


def _little_detail(placed: Sequence[FrameFate], run: Circumstances) -> Iterator[Finding]:
    if round(run.enlargement, 1) <= 1:  # none was asked for
        return
    if run.no_detail:
        yield from ((Harm.DETAIL, text) for text in run.no_detail)
    elif run.mean_coverage < FEW_LOOKS and len(placed) > 1:
        text = (
            f"A pixel is seen by {run.mean_coverage:.1f} frames on average, so most of the mosaic "
            "is only enlarged. Add overlapping frames, or use --scale 1."
        )
        yield Harm.DETAIL, text


def _subject(frames: Sequence[FrameFate]) -> str:
    most = min(max(NAMES_CHARACTERS // max(len(frames[0].name), 1), 1), 3)
    names = some_of((frame.name for frame in frames), most)
    return f"{names} is" if len(frames) == 1 else f"{len(frames)} frames ({names}) are"
