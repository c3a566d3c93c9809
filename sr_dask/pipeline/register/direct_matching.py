"""The tasks of the `--registration` choices that align whole frames by their gradients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sr_dask.cluster.runner import Cluster, batch_size
from sr_dask.geometry.grid import Window
from sr_dask.geometry.maps import FrameMap, Placement
from sr_dask.geometry.transforms import fit
from sr_dask.pipeline.register.matching import load_preview
from sr_dask.registration.matching.direct import link_directly, pairs_to_measure
from sr_dask.registration.matching.links import Link
from sr_dask.settings import Settings
from sr_dask.storage.location import Location


@dataclass(frozen=True)
class _AlignJob:
    pair: tuple[int, int]
    previews: Location
    model: str
    guess: np.ndarray
    both_ways: bool


def link_by_gradients(
    frames: Sequence[int],
    stated: Mapping[int, Placement] | None,
    anchor: int | None,
    settings: Settings,
    work: Location,
    cluster: Cluster,
) -> tuple[list[Link], str]:
    """The links, and the model of motion that they follow: by default a shift and a turn."""
    model, jobs = "rigid" if settings.motion == "auto" else settings.motion, []
    for a, b in pairs_to_measure(settings.registration, frames, anchor):
        guess = np.eye(3)
        if stated:
            points = Window.of(stated[a].shape).lattice(3)
            guess = fit("affine", points, FrameMap(stated[a], pin=stated[b]).forward(points))
        both_ways = settings.registration == "constrained"
        jobs.append(_AlignJob((a, b), work / "previews", model, guess, both_ways))
    found = cluster.map(
        "align pairs", _align, jobs, work / "aligned", batch=2 + batch_size(len(jobs))
    )
    return [link for link in found if link], model


def _align(job: _AlignJob) -> Link | None:
    a, b = (load_preview(job.previews, k) for k in job.pair)
    return link_directly(job.pair, (a, b), job.model, job.guess, both_ways=job.both_ways)
