"""The ingest stage: from the user's files to a frame stack."""

from __future__ import annotations

from dataclasses import dataclass

from sr_dask.archive.frames import Frame, Source
from sr_dask.archive.inputs import Inputs
from sr_dask.archive.stack import (
    Copied,
    Stack,
    check_alike,
    copy_source,
    create_stack,
    open_stack,
    seal_stack,
)
from sr_dask.errors import InputError
from sr_dask.pipeline.cluster import Cluster
from sr_dask.stamps import read_stamp
from sr_dask.storage import Location


@dataclass(frozen=True)
class _CopyJob:
    location: Location
    source: Source
    first_frame: int


def ingest(inputs: Inputs, location: Location, cluster: Cluster) -> Stack:
    """The stack of `inputs`, written at `location` unless it is there or the input is one."""
    if inputs.stack is not None:
        return inputs.stack
    stamp = read_stamp(location)
    if stamp is not None and stamp.complete:
        return open_stack(location)
    frames: list[Frame] = []
    jobs, names = [], []
    for source in inputs.sources:
        own = source.frames()
        jobs.append(_CopyJob(location, source, len(frames)))
        names.append(own[0].name)
        frames += own
    check_alike(frames)
    create_stack(location, frames, inputs.fingerprint)
    ledger = location / "copied"
    copied = cluster.map("ingest", _copy, jobs, ledger, batch=batch_size(len(jobs)))
    if not any(record.usable_pixels for record in copied):
        which = frames[0].source if len(frames) == 1 else f"all {len(frames)} frames"
        raise InputError(
            f"Every pixel of {which} is masked or no-data. In a mask, non-zero means usable."
        )
    notes = [
        f"{name}: {note}"
        for name, record in zip(names, copied, strict=True)
        for note in record.notes
    ]
    seal_stack(location, frames, notes)
    ledger.remove()
    return open_stack(location)


def batch_size(items: int) -> int:
    """Items to a task, for cheap ones: few tasks, yet enough to keep many workers busy."""
    return min(items // 100 + 1, 32)


def _copy(job: _CopyJob) -> Copied:
    return copy_source(job.location, job.source, job.first_frame)
