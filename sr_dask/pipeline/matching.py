"""The tasks that describe frames and match pairs. Previews stay in the store, with the workers."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sr_dask.archive.frames import Frame
from sr_dask.archive.stack import Pixels, Stack
from sr_dask.geometry.maps import FrameMap, Placement
from sr_dask.pipeline.cluster import Cluster
from sr_dask.pipeline.ingest import batch_size
from sr_dask.records import Array
from sr_dask.registration.features import Features, detect
from sr_dask.registration.links import Link, link_frames
from sr_dask.registration.pairs import Pair
from sr_dask.registration.preview import Preview, Statistics, describe
from sr_dask.storage import Location

SIGNATURE_BUDGET = 200_000  # descriptors that the client holds for all frames together
TIE_BUDGET = 1_000_000  # ties that it holds for all pairs together


@dataclass(frozen=True)
class Description:
    """A frame's statistics, and its strongest descriptors if it has no georeferencing."""

    statistics: Statistics
    signature: Array | None


@dataclass(frozen=True)
class _DescribeJob:
    pixels: Pixels
    index: int
    frame: Frame
    previews: Location
    signature_size: int


@dataclass(frozen=True)
class _LinkJob:
    pair: Pair
    previews: Location
    guess: FrameMap | None
    use_features: bool
    most_ties: int


def describe_frames(stack: Stack, work: Location, cluster: Cluster) -> dict[int, Description]:
    """Write each frame's preview. Frames that are wholly masked are not in the answer."""
    size = int(np.clip(SIGNATURE_BUDGET // len(stack.frames), 32, 500))
    jobs = [
        _DescribeJob(stack.pixels, k, frame, work / "previews", 0 if frame.stated else size)
        for k, frame in enumerate(stack.frames)
    ]
    found = cluster.map(
        "describe frames", _describe, jobs, work / "described", batch=batch_size(len(jobs))
    )
    return {k: description for k, description in enumerate(found) if description}


def link_pairs(
    pairs: Sequence[Pair],
    placements: Mapping[int, Placement] | None,
    work: Location,
    name: str,
    cluster: Cluster,
    *,
    use_features: bool,
) -> list[Link]:
    """Match the pairs, from where `placements` put them if there are any."""
    most = int(np.clip(TIE_BUDGET // max(len(pairs), 1), 16, 120))
    jobs = []
    for a, b in pairs:
        guess = FrameMap(placements[a], pin=placements[b]) if placements else None
        jobs.append(_LinkJob((a, b), work / "previews", guess, use_features, most))
    found = cluster.map(f"match {name}", _link, jobs, work / name, batch=2 + batch_size(len(jobs)))
    return [link for link in found if link]


def _describe(job: _DescribeJob) -> Description | None:
    layers = [(layer.bands, layer.grid) for layer in job.frame.layers]
    described = describe(partial(job.pixels.read, job.index, job.frame), layers)
    if described is None:
        return None
    preview, statistics = described
    arrays, signature = dict(vars(preview)), None
    if job.signature_size:
        features = detect(preview.grey)
        arrays |= vars(features)
        signature = features.descriptors[: job.signature_size]
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    (job.previews / f"{job.index}.npz").write(buffer.getvalue())
    return Description(statistics, signature)


def _link(job: _LinkJob) -> Link | None:
    stored = {k: dict(np.load(io.BytesIO((job.previews / f"{k}.npz").read()))) for k in job.pair}
    a, b = (
        Preview(s["grey"], int(s["reduction"]), s["thumbnail"], int(s["thumbnail_reduction"]))
        for s in stored.values()
    )

    def features(k: int) -> Features:
        own = stored[k]
        return Features(own["xy"], own["descriptors"]) if "xy" in own else detect(own["grey"])

    guess = job.guess.forward if job.guess else None
    return link_frames(
        job.pair, (a, b), guess, features if job.use_features else None, job.most_ties
    )
