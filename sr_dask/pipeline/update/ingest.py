"""The stack of an update: sources that have not changed are not opened, and stay where they lie."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sr_dask.archive.discovery.inputs import Inputs
from sr_dask.archive.frames.frame import COPY_OF, Frame
from sr_dask.archive.stack.headers import frames_of
from sr_dask.archive.stack.store import Stack
from sr_dask.geometry.area import Area
from sr_dask.pipeline.area import Groups, added_in_area
from sr_dask.pipeline.ingest import header_reader, ingest, ingest_for
from sr_dask.pipeline.run import Run
from sr_dask.pipeline.update.earlier import Earlier
from sr_dask.pipeline.workspace import ingest_fingerprint
from sr_dask.settings import about
from sr_dask.storage.location import Location

Kept = dict[int, list[Frame]]
"""The stored frames of some of the sources, by the source's index."""


def ingest_added(inputs: Inputs, earlier: Earlier, run: Run) -> tuple[Stack, Run]:
    """As `ingest_for`. What is read in place has no copy to keep, so it is gone through anew."""
    if inputs.stack or inputs.in_place or not (earlier.stack and earlier.stack.frames[0].home):
        return ingest_for(inputs, run)
    describe = partial(_frames, inputs, earlier, earlier.stack.frames, run)
    return ingest(inputs, run.workspace.folder("ingest"), run.cluster, describe), run


def _frames(
    inputs: Inputs, earlier: Earlier, stored: Sequence[Frame], run: Run, ledger: Location
) -> Groups:
    has_versions = any(frame.version for frame in stored)
    kept = _by_version(inputs, stored) if has_versions else _all_or_none(inputs, earlier, stored)
    kept = _still_right(kept, stored)
    others = replace(
        inputs, sources=tuple(s for n, s in enumerate(inputs.sources) if n not in kept)
    )
    staying = [frame for own in kept.values() for frame in own if not frame.fault]
    beside = staying or [next(frame for frame in stored if not frame.fault)]
    beside[0] = replace(beside[0], home=None, digest="")  # the model of those that cannot be read
    read = header_reader(ledger, run.cluster)
    if area := Area.of(run.settings):
        found = added_in_area(others, area, run.settings, read, earlier.alignment.canvas, beside)
    else:
        found = frames_of(others, read(others.sources, "all"), beside)
    fresh = iter(found)
    return [tuple(kept[n]) if n in kept else next(fresh) for n in range(len(inputs.sources))]


def _by_version(inputs: Inputs, stored: Sequence[Frame]) -> Kept:
    known = defaultdict(list)
    for frame in stored:
        known[frame.version].append(frame)
    return {n: known.pop(own) for n, own in enumerate(inputs.versions) if own in known}


def _all_or_none(inputs: Inputs, earlier: Earlier, stored: Sequence[Frame]) -> Kept:
    """Format 1 has one fingerprint for all sources. It shows if they have only been added to."""
    known = defaultdict(list)
    for frame in stored:
        for name in {frame.name, frame.name.rpartition("#")[0]}:
            known[name, frame.source].append(frame)
    keys = ((given.name, given.path) for given in inputs.sources)
    kept = {n: known[key] for n, key in enumerate(keys) if key in known}
    options = {k: v for k, v in earlier.stamp.options.items() if about(k)["stage"] == "ingest"}
    found = ingest_fingerprint(inputs.fingerprint_of(list(kept), options), options)
    return kept if found == earlier.stamp.fingerprints["ingest"] else {}


def _still_right(kept: Kept, stored: Sequence[Frame]) -> Kept:
    """Not those that could not be read, nor those that gave way to a frame which may be gone."""
    homes = {frame.home for own in kept.values() for frame in own}
    days = {frame.date[:10] for frame in stored if not frame.fault and frame.home not in homes}

    def is_right(frame: Frame) -> bool:
        if frame.fault.startswith(COPY_OF):
            return not days
        if frame.fault:
            return frame.is_outside
        return not (frame.is_partly_repeated and frame.date[:10] in days)

    return {n: own for n, own in kept.items() if all(map(is_right, own))}
