"""8-bit frames among deeper ones, whose files do not say how the two scales relate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from sr_dask.archive.frames.frame import Frame
from sr_dask.archive.stack.overlaps import middle_of, shared_window
from sr_dask.archive.stack.store import Pixels
from sr_dask.geometry.grid import Window

FACTORS = (1 / 255, *((2**bits - 1) / 255 for bits in (8, 10, 12, 14, 16)))
SAME_GROUND, OTHER_GROUND = 1.12, 1.6  # how far a measured factor may be from one of those
MOST_PAIRS, MOST_TRIED = 16, 64
SAMPLE_PX, LEAST_SIDE_PX = 1024, 16
QUANTILES = (0.02, 0.98)

Sample = tuple[int, Frame, Frame | None]
"""A frame with its index, and the other to whose ground the sample keeps, if there is one."""


@dataclass(frozen=True)
class Span:
    """Each band's dark and bright level."""

    low: tuple[float, ...]
    high: tuple[float, ...]


def is_shallow(frame: Frame) -> bool:
    return all(layer.dtype == "uint8" for layer in frame.layers)


def depth_samples(frames: Sequence[Frame]) -> list[Sample]:
    """An 8-bit frame and a deeper one in turn, on shared ground if any is known. Often none."""
    sound = [k for k, frame in enumerate(frames) if not frame.fault]
    if any(any(frames[k].units or ()) for k in sound):
        return []
    shallow, deep = ([k for k in sound if is_shallow(frames[k]) is own] for own in (True, False))
    if not (shallow and deep):
        return []
    shallow, deep = (own[:: -(-len(own) // MOST_TRIED)] for own in (shallow, deep))
    pairs = [
        (a, b)
        for a, b in product(shallow, deep)
        if frames[a].stated and min(shared_window(frames[a], frames[b]).shape) >= LEAST_SIDE_PX
    ]
    if pairs:
        both = (
            ends for pair in pairs[:: -(-len(pairs) // MOST_PAIRS)] for ends in (pair, pair[::-1])
        )
        return [(own, frames[own], frames[other]) for own, other in both]
    picks = (
        [own[n * len(own) // MOST_PAIRS] for own in (shallow, deep)] for n in range(MOST_PAIRS)
    )
    return [(k, frames[k], None) for pair in dict.fromkeys(map(tuple, picks)) for k in pair]


def span_of(pixels: Pixels, sample: Sample) -> Span | None:
    """None if a band has no usable pixel there."""
    index, frame, other = sample
    levels = np.zeros((2, len(frame.band_names)))
    for n, layer in enumerate(frame.layers):
        window: Window = shared_window(frame, other, n) if other else layer.grid.window
        values = pixels.read(index, frame, n, middle_of(window, SAMPLE_PX))
        values = values[:, np.isfinite(values[0])]
        if not values.size:
            return None
        levels[:, list(layer.bands)] = np.quantile(values, QUANTILES, axis=1)
    return Span(*map(tuple, levels.tolist()))


def on_deeper_scale(
    frames: Sequence[Frame], spans: Sequence[Span | None], *, is_same_ground: bool
) -> list[Frame]:
    """By the ratio of two bit depths, if that fits the `spans` of the samples, or else by them."""
    pairs = [(a, b) for a, b in zip(spans[::2], spans[1::2], strict=True) if a and b]
    if not pairs:
        return list(frames)
    (low, high), (deep_low, deep_high) = np.array(
        [[[own.low, own.high] for own in pair] for pair in pairs]
    ).transpose(1, 2, 0, 3)
    ratio = float(deep_high.sum() / high.sum()) if high.any() else 0.0
    # Contrast differs from one place to the next far more than brightness does.
    ranges, deep_ranges = (high - low).sum(axis=0), (deep_high - deep_low).sum(axis=0)
    is_told = is_same_ground and (ranges > 0).all() and (deep_ranges > 0).all()
    gains = deep_ranges / ranges if is_told else np.full(len(ranges), ratio)
    if (typical := float(np.median(gains))) <= 0:
        return list(frames)
    factor = min(FACTORS, key=lambda own: abs(np.log(own / typical)))
    slack = SAME_GROUND if is_told and factor != 1 else OTHER_GROUND
    if all(1 / slack < own / factor < slack for own in (ratio, typical)):
        if factor == 1:
            return list(frames)
        gains, offsets = np.full_like(gains, factor), np.zeros_like(gains)
        note = (
            f"8-bit among deeper frames, so it is multiplied by {factor:.4g}. If that is wrong, "
            "leave it out"
        )
    else:
        offsets = np.median(deep_low + deep_high - gains * (low + high), axis=0) / 2 * is_told
        note = (
            "8-bit among deeper frames, so it is stretched to their range. For exact values, "
            "leave it out"
        )
    scales, shifts = tuple(gains.tolist()), tuple(offsets.tolist())
    return [
        replace(frame, scales=scales, offsets=shifts, notes=(*frame.notes, note))
        if is_shallow(frame) and not frame.fault
        else frame
        for frame in frames
    ]
