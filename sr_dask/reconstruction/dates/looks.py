"""Which frames speak for a date at each place: the nearest that are clear there."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from sr_dask.geometry.grid import Window
from sr_dask.imaging.sampling import look_up
from sr_dask.reconstruction.views import View

PARTNERS = 6  # further dates at each place that may lend detail. Bounds the cost of a date


def distance(day: int, wanted: int) -> float:
    """Days apart, and half a day more for a later one.

    So the earlier of two dates that are equally near speaks alone. Their blend would show a
    change between them as a ghost.
    """
    return abs(day - wanted) + 0.5 * (day > wanted)


@dataclass(frozen=True)
class Look:
    """A frame under `extent` of a tile, not yet read. `load` gives None if it shows nothing."""

    day: int
    extent: Window
    load: Callable[[], View | None]


@dataclass(frozen=True)
class Nearest:
    """The looks that matter to a day, by their `distance` from it.

    At each pixel, those at the distance `first` speak for the day, and those up to `last` may lend
    it detail. Both depend on that pixel alone, so tiles agree. `first` is infinite if none speaks.
    """

    looks: dict[float, list[Look]]
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def to(cls, day: int, looks: Sequence[Look], coverage: np.ndarray, *, fills: bool) -> Nearest:
        """Unless it `fills`, days only order the frames, and no other speaks for `day`."""
        first, last = np.full((2, *coverage.shape), np.inf, np.float32)
        unread, dates = coverage.astype(np.int32), np.zeros(coverage.shape, np.uint8)
        kept: dict[float, list[Look]] = {}
        nearest_first = sorted(looks, key=lambda look: distance(look.day, day))
        for gap, group in groupby(nearest_first, lambda look: distance(look.day, day)):
            wanted, seen = (dates <= PARTNERS) & (unread > 0), np.zeros(coverage.shape, bool)
            if not wanted.any():
                break
            for look in group:
                if look.extent.take(wanted).any() and (view := look.load()):
                    own = view.seen() & view.extent.take(wanted)
                    view.extent.take(seen)[:] |= own
                    view.extent.take(unread)[:] -= own
                    if own.any():
                        kept.setdefault(gap, []).append(look)
            if fills or not gap:
                np.copyto(first, gap, where=seen & (dates == 0))
            np.copyto(last, gap, where=seen)
            dates += seen
        return cls(kept, first, last)

    def speakers(self) -> Iterator[View]:
        """Each masked to where it speaks."""
        return self._masked(lambda gap: self.first == gap)

    def partners(self, where: np.ndarray) -> Iterator[View]:
        return self._masked(lambda gap: where & (self.first < gap) & (gap <= self.last))

    def _masked(self, chosen: Callable[[float], np.ndarray]) -> Iterator[View]:
        for gap, looks in self.looks.items():
            where = chosen(gap)
            for look in looks:
                if look.extent.take(where).any() and (view := look.load()):
                    if not where.all():
                        view = replace(view, weight=view.weight * look_up(where, view.positions()))
                    yield view
