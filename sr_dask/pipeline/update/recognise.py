"""Which frames the finished result already holds. Their pixels decide, and not names or times."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from sr_dask.archive.frames.frame import Frame
from sr_dask.archive.stack.demosaiced import in_colour
from sr_dask.archive.stack.store import Pixels, Stack, block_size
from sr_dask.cluster.runner import Cluster, batch_size
from sr_dask.errors import InputError
from sr_dask.mosaic.summary import Update
from sr_dask.pipeline.solve.plan import Plan
from sr_dask.pipeline.update.earlier import FROM_NOTHING, Earlier
from sr_dask.registration.alignment import Alignment
from sr_dask.registration.matching.preview import Statistics, describe
from sr_dask.settings import Settings
from sr_dask.storage.location import Location

Stored = tuple[Pixels, int, Frame]


@dataclass(frozen=True)
class Change:
    """Of the placed frames: the earlier index of each that is `staying`, by its new one, the new
    indices of those `added`, and the earlier ones of those `gone`. A changed frame is both."""

    staying: Mapping[int, int]
    added: frozenset[int]
    gone: frozenset[int]

    @classmethod
    def of(cls, alignment: Alignment, earlier: Earlier, staying: Mapping[int, int]) -> Change:
        gone = earlier.alignment.placed.keys() - staying.values()
        return cls(staying, frozenset(alignment.placed.keys() - staying.keys()), frozenset(gone))

    def summary(self, stack: Stack, earlier: Earlier, number: int, plan: Plan) -> Update:
        gone = {earlier.summary.frames[n].name for n in self.gone}
        changed = len(gone & {stack.frames[k].name for k in self.added})
        renewed = plan.renewed or []
        added, removed = len(self.added) - changed, len(self.gone) - changed
        return Update(number, added, changed, removed, len(renewed), len({*renewed, *plan.tiles}))


@dataclass(frozen=True)
class _Doubt:
    """A frame that has an earlier one's name, and what is left of that: pixels, or statistics."""

    now: Stored
    before: Stored | Statistics


def compare(
    stack: Stack, earlier: Earlier, settings: Settings, work: Location, cluster: Cluster
) -> dict[int, int]:
    """The earlier index of each frame that is placed already, by its new one."""
    fates, placed = earlier.summary.frames, earlier.alignment.placed
    stored = in_colour(earlier.stack, settings.cfa) if earlier.stack else None
    homes = {stored.frames[n].home: n for n in placed} if stored else {}
    staying = {k: homes[f.home] for k, f in enumerate(stack.frames) if f.home and f.home in homes}
    by_identity: dict[str, list[int]] = defaultdict(list)
    by_name: dict[str, list[int]] = defaultdict(list)
    for n in sorted(placed.keys() - staying.values()):
        (by_identity[fates[n].identity] if fates[n].identity else by_name[fates[n].name]).append(n)
    doubts = {}
    for k, frame in enumerate(stack.frames):
        if frame.home or frame.fault:
            continue
        if same := by_identity.get(frame.identity):
            staying[k] = same.pop(0)
        elif named := by_name.get(frame.name):
            n = next((n for n in named if fates[n].source == frame.source), named[0])
            before = stored.frames[n] if stored else None
            if frame.shape == placed[n].placement.shape and _says_the_same(frame, before):
                known = (stored.pixels, n, before) if stored and before and before.home else None
                doubt = _Doubt((stack.pixels, k, frame), known or placed[n].statistics)
                doubts[k, n] = doubt
                named.remove(n)
    jobs, batch = list(doubts.values()), batch_size(len(doubts))
    found = cluster.map("compare frames", _is_same, jobs, work / "compared", batch=batch)
    staying |= {k: n for (k, n), is_same in zip(doubts, found, strict=True) if is_same}
    _check(staying, earlier)
    return dict(sorted(staying.items()))


def _says_the_same(frame: Frame, before: Frame | None) -> bool:
    return before is None or (
        (frame.stated, frame.control) == (before.stated, before.control)
        and before.date[:10] in ("", frame.date[:10])
    )


def _check(staying: Mapping[int, int], earlier: Earlier) -> None:
    if not staying:
        raise InputError(
            "None of the result's frames is among the inputs unchanged, so --update would keep "
            "nothing. Name the earlier frames as well as the new, or pass --overwrite instead."
        )
    if (pinned := earlier.alignment.reference) is not None and pinned not in staying.values():
        raise InputError(
            f"The reference {earlier.summary.frames[pinned].source} has changed or is gone, and "
            f"the whole result is pinned to it. {FROM_NOTHING}"
        )


def _is_same(doubt: _Doubt) -> bool:
    (pixels, index, frame), before = doubt.now, doubt.before
    if isinstance(before, Statistics):
        layers = [(layer.bands, layer.grid) for layer in frame.layers]
        found = describe(partial(pixels.read, index, frame), layers, with_spectra=False)
        return found is not None and all(
            np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-5, atol=0)
            for name in ("usable_share", "level", "gradients", "preference")
            for a, b in [(getattr(found[1], name), getattr(before, name))]
        )
    shapes = [[layer.grid.shape for layer in own.layers] for own in (frame, before[2])]
    return shapes[0] == shapes[1] and all(
        np.array_equal(
            pixels.read(index, frame, n, window),
            before[0].read(before[1], before[2], n, window),
            equal_nan=True,
        )
        for n, layer in enumerate(frame.layers)
        for window in layer.grid.window.split(block_size(frame))
    )
