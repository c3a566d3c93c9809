"""The tasks that describe frames and match pairs. Previews stay in the store, with the workers."""

from __future__ import annotations

import io
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from sr_dask.archive.frames.frame import Frame
from sr_dask.archive.stack.store import Pixels, Stack
from sr_dask.cluster.runner import Cluster, batch_size
from sr_dask.geometry.grid import Shape
from sr_dask.geometry.maps import Placement, between
from sr_dask.registration.matching.features import Features, detect
from sr_dask.registration.matching.links import CONVINCING, Link, link_frames
from sr_dask.registration.matching.pairs import Pair
from sr_dask.registration.matching.preview import Preview, Statistics, describe, with_gaps_filled
from sr_dask.registration.matching.spool import Spool
from sr_dask.storage.location import Location, for_each
from sr_dask.storage.records import Array

SIGNATURE_BUDGET = 200_000  # descriptors that the client holds for all frames together
SIGNATURES = "featured"  # the ledger that holds them
SPECTRUM_FRAMES = 200  # from which the camera's blur is judged
_PREVIEW_HEAD = struct.Struct("<7i")
BURST_TRIALS = 4
TIE_BUDGET = 1_000_000  # ties that it holds for all pairs together
MOST_HELD_LINKS = 2000  # of 5 to 15 kB each. More are spooled


@dataclass(frozen=True)
class _DescribeJob:
    pixels: Pixels
    index: int
    frame: Frame
    previews: Location
    with_spectra: bool
    frames: int


@dataclass(frozen=True)
class _FeatureJob:
    index: int
    previews: Location
    signature_size: int


@dataclass(frozen=True)
class _Signature:
    descriptors: Array


@dataclass(frozen=True)
class _LinkJob:
    pair: Pair
    previews: Location
    guess: tuple[Placement, Placement] | None
    use_features: bool
    most_ties: int


@dataclass(frozen=True)
class _LinkJobs(Sequence[_LinkJob]):
    """Each is made as it is sent. A large survey's would take more memory than its pairs."""

    pairs: Sequence[Pair]
    previews: Location
    placements: Mapping[int, Placement] | None
    use_features: bool

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, n: int) -> _LinkJob:  # type: ignore[override]
        (a, b), most = self.pairs[n], min(max(TIE_BUDGET // len(self), 16), 120)
        guess = (self.placements[a], self.placements[b]) if self.placements else None
        return _LinkJob((a, b), self.previews, guess, self.use_features, most)


def describe_frames(
    stack: Stack,
    work: Location,
    cluster: Cluster,
    chosen: Sequence[int] | None = None,
    name: str = "described",
) -> dict[int, Statistics]:
    """Write the preview of each frame, or of those `chosen`. A wholly masked one has none."""
    count, previews = len(stack.frames), work / "previews"
    every = -(-count // SPECTRUM_FRAMES)
    jobs = [
        _DescribeJob(stack.pixels, k, stack.frames[k], previews, k % every == 0, count)
        for k in (range(count) if chosen is None else chosen)
    ]
    found = cluster.map(
        "describe frames", _describe, jobs, work / name, batch=batch_size(len(jobs))
    )
    return with_gaps_filled({job.index: own for job, own in zip(jobs, found, strict=True) if own})


def find_features(
    frames: Sequence[int], work: Location, cluster: Cluster, name: str = SIGNATURES
) -> dict[int, np.ndarray]:
    """Write each frame's features, and return its strongest descriptors."""
    jobs = [_FeatureJob(k, work / "previews", signature_size(len(frames))) for k in frames]
    found = cluster.map(
        "find features", _find_features, jobs, work / name, batch=batch_size(len(jobs))
    )
    return {k: signature.descriptors for k, signature in zip(frames, found, strict=True)}


def signature_size(frames: int) -> int:
    return int(np.clip(SIGNATURE_BUDGET // frames, 32, 500))


def load_signatures(work: Location, frames: Sequence[int]) -> dict[int, np.ndarray]:
    """What `find_features` left in `work` of these frames. Nothing, if they needed no features."""
    ledger = work / SIGNATURES
    starts = sorted(int(name[:-5]) for name in ledger.children() if name.endswith(".json"))
    parts = for_each(
        lambda n: (ledger / f"{n}.json").load(list[_Signature]), starts, is_local=work.is_local
    )
    found = [signature.descriptors for part in parts for signature in part]
    return dict(zip(frames, found, strict=True)) if len(found) == len(frames) else {}


def save_signatures(work: Location, signatures: Sequence[np.ndarray]) -> None:
    (work / SIGNATURES / "0.json").save(list(map(_Signature, signatures)), list[_Signature])


def link_burst(
    frames: Sequence[int], shapes: Mapping[int, Shape], work: Location, cluster: Cluster
) -> list[Link]:
    """Link each frame to the next by a plain shift, if a few trials show that this works.

    A burst or a video then needs no features, which would cost more than all the rest.
    """
    unmoved = {k: Placement(shapes[k], np.eye(3)) for k in frames}
    chain = list(pairwise(frames))
    trials = chain[:: len(chain) // BURST_TRIALS + 1]
    links = _convincing(link_pairs(trials, unmoved, work, "trials", cluster, use_features=False))
    if len(links) == len(trials):
        rest = [pair for pair in chain if pair not in trials]
        links += _convincing(
            link_pairs(rest, unmoved, work, "neighbours", cluster, use_features=False)
        )
    return links


def _convincing(links: Sequence[Link]) -> list[Link]:
    return [link for link in links if len(link.ties) >= CONVINCING * link.ties.tried]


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
    jobs = _LinkJobs(pairs, work / "previews", placements, use_features)
    keep = Spool().keep if len(jobs) > MOST_HELD_LINKS else None
    batch = batch_size(len(jobs))
    found = cluster.map(f"match {name}", _link, jobs, work / name, batch=batch, keep=keep)
    return [link for link in found if link]


def save_features(previews: Location, index: int, features: Features) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **vars(features))
    (previews / f"{index}-features.npz").write(buffer.getvalue())


def _save_preview(previews: Location, index: int, preview: Preview) -> None:
    """Seven integers, then the pixels: an .npz takes longer to open than a small pair to match."""
    sizes = (
        *preview.grey.shape,
        *preview.thumbnail.shape,
        preview.reduction,
        preview.thumbnail_reduction,
    )
    pixels = (array.astype("<f4").tobytes() for array in (preview.grey, preview.thumbnail))
    (previews / f"{index}.raw").write(b"".join((_PREVIEW_HEAD.pack(*sizes), *pixels)))


def load_preview(previews: Location, index: int) -> Preview:
    data = (previews / f"{index}.raw").read()
    rows, columns, *small, reduction, further = _PREVIEW_HEAD.unpack_from(data)
    grey, thumbnail = np.split(
        np.frombuffer(data, "<f4", offset=_PREVIEW_HEAD.size).copy(), [rows * columns]
    )
    return Preview(grey.reshape(rows, columns), reduction, thumbnail.reshape(small), further)


def load_features(previews: Location, index: int) -> Features:
    """Stored for frames with no georeferencing. Others rarely need them, and find them then."""
    try:
        return Features(**np.load(io.BytesIO((previews / f"{index}-features.npz").read())))
    except FileNotFoundError:
        return detect(load_preview(previews, index).grey)


def _describe(job: _DescribeJob) -> Statistics | None:
    layers = [(layer.bands, layer.grid) for layer in job.frame.layers]
    read = partial(job.pixels.read, job.index, job.frame)
    described = describe(read, layers, with_spectra=job.with_spectra, frames=job.frames)
    if described is None:
        return None
    _save_preview(job.previews, job.index, described[0])
    return described[1]


def _find_features(job: _FeatureJob) -> _Signature:
    features = load_features(job.previews, job.index)
    save_features(job.previews, job.index, features)
    return _Signature(features.descriptors[: job.signature_size])


def _link(job: _LinkJob) -> Link | None:
    a, b = (load_preview(job.previews, k) for k in job.pair)
    features = partial(load_features, job.previews) if job.use_features else None
    guess = between(*job.guess) if job.guess else None
    return link_frames(job.pair, (a, b), guess, features, job.most_ties)
