"""Adjusting new frames against fixed ones, in place and in brightness, as an update does."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sr_dask.geometry.grid import Window
from sr_dask.geometry.maps import Placement
from sr_dask.geometry.transforms import MODEL_SIZES, fit
from sr_dask.registration.adjustment.network import (
    CAMERA_SHAPE,
    FREE,
    Network,
    adjusted,
    sound_links,
    stated_sigmas,
)
from sr_dask.registration.adjustment.photometry import (
    Brightness,
    adjust_brightness,
    devignetted,
    haze_terms,
)
from sr_dask.registration.adjustment.support import supported
from sr_dask.registration.matching.links import Link
from sr_dask.registration.matching.overlaps import Samples

FIXED = 1e-8  # the sigma, in frame radii, of a frame that does not move


def place_beside(
    fixed: Mapping[int, Placement],
    added: Mapping[int, Placement],
    links: Sequence[Link],
    model: str,
    cameras: Mapping[int, int] | None,
) -> Network:
    """Place the `added` frames against `fixed` ones, which do not move and are not in the answer.

    Without `cameras`, they lie about where they say. Otherwise only links can place them; those in
    `cameras` have their lenses fitted, and the others keep the lenses that they come with.
    """
    given = {**fixed, **added}
    plain = {k: replace(own, lens=(0.0, 0.0)) for k, own in given.items()}
    lenses = {k: replace(own, bend=None) for k, own in given.items()}
    straight = {
        (n.a, n.b): replace(
            n.ties, a=lenses[n.a].straighten(n.ties.a), b=lenses[n.b].straighten(n.ties.b)
        )
        for n in links
    }
    while True:
        used = [replace(n, ties=straight[n.a, n.b]) for n in links]
        start = {k: plain[k] for n in used for k in (n.a, n.b) if k in fixed}
        if cameras is None:
            start |= {k: plain[k] for k in added}
        else:
            start = _grown(start, plain, used, model)
        if not start:
            return Network(model, {}, [], np.empty(0))
        expected, sigmas = {k: own.matrix for k, own in start.items()}, {}
        for k, own in start.items():
            sigmas[k] = np.full(8, FIXED) if k in fixed else stated_sigmas(own)
            if cameras is not None and k not in fixed:
                points = Window.of(own.shape).lattice(3)
                expected[k] = fit("similarity", points, own.to_plane(points))
                sigmas[k] = np.array([FREE] * 3 + [CAMERA_SHAPE] * 5)
        used = [link for link in used if link.a in start and link.b in start]
        fitted = cameras if cameras and MODEL_SIZES[model] >= 6 else {}
        network = adjusted(model, start, used, expected, sigmas, fitted)
        sound = {(link.a, link.b) for link in sound_links(network)}
        links = [link for link in links if (link.a, link.b) in sound]
        if len(links) == len(used):
            break
    placements = {
        k: own if k in fitted else replace(own, lens=given[k].lens)
        for k, own in network.placements.items()
        if k not in fixed
    }
    return Network(model, placements, list(links), network.link_errors)


def _grown(
    placed: Mapping[int, Placement],
    others: Mapping[int, Placement],
    links: Sequence[Link],
    model: str,
) -> dict[int, Placement]:
    """First placements for the frames that links lead to from `placed` ones, by the best links."""
    grown, simple = dict(placed), model if MODEL_SIZES[model] < 6 else "similarity"
    waiting = sorted(links, key=lambda link: -len(link.ties))
    while found := next((n for n in waiting if (n.a in grown) != (n.b in grown)), None):
        ends = [(found.a, found.ties.a), (found.b, found.ties.b)]
        (k, source), (parent, target) = ends if found.b in grown else ends[::-1]
        step = fit(supported(simple, source, [found.ties]), source, target)
        grown[k] = replace(others[k], matrix=grown[parent].matrix @ step)
        waiting = [n for n in waiting if not (n.a in grown and n.b in grown)]
    return grown


def brightness_beside(
    links: Sequence[tuple[int, int, Samples]],
    known: Mapping[int, Brightness],
    levels: np.ndarray,
    clearness: np.ndarray,
    cameras: np.ndarray,
    added: Sequence[int],
) -> list[Brightness]:
    """`adjust_brightness` for the frames `added` to those of `known` brightness, which keep it.

    The arrays have a row for each added frame. One that is in `known` too has its vignetting there,
    and no camera. Once corrected, all the others act as one reference frame.
    """
    row, mosaic = {k: n for n, k in enumerate(added)}, len(added)
    neutral = Brightness.neutral(levels.shape[1])
    corrected = [
        (
            row.get(a, mosaic),
            row.get(b, mosaic),
            _corrected(samples, [known.get(k, neutral) for k in (a, b)]),
        )
        for a, b, samples in links
    ]
    levels = np.vstack([levels, levels[:1]])
    found = adjust_brightness(
        corrected, levels, np.append(clearness, 1), np.append(cameras, -1), mosaic
    )
    return [
        replace(own, vignette=known[k].vignette) if k in known else own
        for k, own in zip(added, found[:mosaic], strict=True)
    ]


def _corrected(samples: Samples, sides: Sequence[Brightness]) -> Samples:
    flat = devignetted(samples, np.array([side.vignette for side in sides]))
    gain = np.array([side.gain for side in sides])[:, None]
    offset = [
        side.offset + haze_terms(place) @ (np.zeros((5, 1)) if side.haze is None else side.haze.T)
        for side, place in zip(sides, samples.place, strict=True)
    ]
    return replace(flat, mean=flat.mean * gain + np.array(offset), contrast=flat.contrast * gain)
