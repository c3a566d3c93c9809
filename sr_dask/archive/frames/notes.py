"""What the readers had to decide, once for each cause, and how much each decision matters.

A note is stored as plain text. It is taken for the most serious kind unless it holds one of these
phrases, so a new note is never hidden by oversight.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from enum import IntEnum

from sr_dask.storage.text import some_of

FILL_TAKEN = "is taken as no data"
OFFSET_DECIDED = "Sentinel-2's offset is"
SUPERSEDED = "passed over for a later processing of the same take"
BY_OWN_CONTROL = "placed by its ground control points; relief is not corrected"
PASSED_OVER = "passed over, as"
TWO_PLACES = "its geotransform and its RPCs disagree"
_NUMBER = re.compile(r"(?<![\w.-])(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)(?![\w-])")


class Harm(IntEnum):
    """What may be amiss with a result, the worst first. With `NONE` there is nothing to do."""

    VALUES = 0
    PLACE = 1
    INPUT = 2  # some of it is not used, or is faulty
    DETAIL = 3
    NONE = 4


def harm_of(note: str) -> Harm:
    if any(phrase in note for phrase in (FILL_TAKEN, OFFSET_DECIDED, SUPERSEDED, BY_OWN_CONTROL)):
        return Harm.NONE
    return Harm.INPUT if PASSED_OVER in note or TWO_PLACES in note else Harm.VALUES


def gathered(notes: Iterable[tuple[str, str]]) -> list[str]:
    """From each frame's name and note. Notes that differ only in their figures have one cause."""
    causes = defaultdict(list)
    for name, note in notes:
        parts = _NUMBER.split(note)  # words and figures in turn
        causes[tuple(parts[::2])].append((name, parts))
    lines = []
    for own in causes.values():
        names, split = zip(*own, strict=True)
        text = "".join(_either(parts) for parts in zip(*split, strict=True))
        lines.append(f"{some_of(dict.fromkeys(names))}: {text}")
    return lines


def _either(parts: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(parts))
    return " or ".join(distinct[:3] + ["others"] * (len(distinct) > 3))
