"""From links between pairs to one placement for each frame: model, start, prior and adjustment."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sr_dask.geometry.grid import Shape, Window
from sr_dask.geometry.maps import FrameMap, Placement
from sr_dask.geometry.transforms import MODEL_SIZES, centring, fit, project, zoom
from sr_dask.registration.adjustment.bundle import (
    GENTLE_ITERATIONS,
    MAX_ITERATIONS,
    Prior,
    adjust,
    deviation,
)
from sr_dask.registration.adjustment.support import condensed, held, supported
from sr_dask.registration.matching.links import Link, misfits

MODEL_TOLERANCE = 1.15  # a simpler model wins if its variance is within this of the best
MODEL_FLOOR_PX = 0.01
MODEL_SAMPLE = 40  # links
FEW_TIES = 20  # a link: fewer cannot tell a turn from noise
RICHER_WORTH = 0.7  # a richer model must bring the whole network's error below this share
UNEXPLAINED = 1.5  # times their own uncertainty: tie errors above it call for more freedom
STATED_SHIFT_PX = 10.0  # how far georeferencing is expected to be off
STATED_SHAPE = 0.01  # and how far turned or stretched, in frame radii
CAMERA_SHAPE = 0.1  # how far a camera is expected to be from level and from the usual height
FREE = 1e3  # the sigma, in frame radii, of a motion that only ties decide
LENS_WORTH = 0.9  # a lens must bring the tie error below this share
FALSE_LINK = 6.0  # times the median error, and over FALSE_LINK_PX
FALSE_LINK_PX = 1.0
SAME_SIZE = 1.05  # the ratio within which pixels count as equally large


@dataclass(frozen=True)
class Network:
    """The frames that could be placed, and the links that agree, with their errors in pixels."""

    model: str
    placements: dict[int, Placement]
    links: list[Link]
    link_errors: np.ndarray

    @property
    def error_px(self) -> float:
        return float(np.median(self.link_errors)) if self.links else 0.0

    @property
    def table(self) -> list[tuple[int, int, int, float]]:
        """For each link its two frames, the number of its ties, and their error."""
        errors = self.link_errors.tolist()
        return [(n.a, n.b, len(n.ties), e) for n, e in zip(self.links, errors, strict=True)]

    def is_explained(self, negligible_px: float) -> bool:
        """Whether the ties agree about as well as they were measured."""
        return not self.links or self.error_px < max(UNEXPLAINED * self._doubt_px, negligible_px)

    @cached_property
    def _doubt_px(self) -> float:
        own = [median(np.trace(link.ties.covariance, 0, 1, 2).tolist()) for link in self.links]
        return median(own) ** 0.5


def choose_model(links: Sequence[Link], stated: Mapping[int, Placement] | None) -> str:
    """The simplest motion that explains the ties about as well as any."""
    table, sampled = [], links[:: len(links) // MODEL_SAMPLE + 1]
    for link in sampled:
        a, b = link.ties.a, link.ties.b
        if stated:
            b = stated[link.a].from_plane(stated[link.b].to_plane(b))
        table.append(misfits(b, a, link.ties.covariance) + MODEL_FLOOR_PX**2)
    if not table:
        return "translation"
    weights = [len(link.ties) for link in sampled]
    variance = np.exp(np.average(np.log(table), axis=0, weights=weights))
    return list(MODEL_SIZES)[int(np.argmax(variance <= MODEL_TOLERANCE * variance.min()))]


def has_few_ties(links: Sequence[Link]) -> bool:
    """Whether single pairs are too small to tell one motion from another."""
    return bool(links) and bool(np.median([len(link.ties) for link in links]) < FEW_TIES)


def with_enough_freedom(network: Network, place: Callable[[str], Network]) -> Network:
    """The network, or one that `place` makes with a richer model, if that fits much better.

    Small frames share too few ties for one pair to show a turn, but all pairs together do.
    """
    if not has_few_ties(network.links):
        return network
    counts = [len(link.ties) for link in network.links]

    def error(found: Network) -> float:
        spare = 1 - MODEL_SIZES[found.model] * (len(found.placements) - 1) / sum(counts)
        return found.error_px / spare**0.5 if spare > 0.1 else np.inf

    for model, size in MODEL_SIZES.items():
        if size > MODEL_SIZES[network.model] and not network.is_explained(2 * MODEL_FLOOR_PX):
            richer = place(model)
            is_whole = len(richer.placements) == len(network.placements)
            if is_whole and error(richer) < RICHER_WORTH * error(network):
                network = richer
    return network


def stated_sigmas(placement: Placement) -> np.ndarray:
    shift = STATED_SHIFT_PX * centring(placement.shape)[0, 0]
    return np.array([shift, shift] + [STATED_SHAPE] * 6)


def place_stated(stated: Mapping[int, Placement], links: Sequence[Link], model: str) -> Network:
    """Correct georeferenced frames. One with no link stays where it says it is."""
    sigmas = {k: stated_sigmas(placement) for k, placement in stated.items()}
    expected = {k: placement.matrix for k, placement in stated.items()}
    network = adjusted(model, stated, links, expected, sigmas, {})
    sound = sound_links(network)
    if len(sound) < len(links):
        network = adjusted(model, network.placements, sound, expected, sigmas, {})
    return network


def place_loose(
    shapes: Mapping[int, Shape],
    links: Sequence[Link],
    model: str,
    cameras: Mapping[int, int],
    anchor: int | None,
) -> Network:
    """Place the frames that links connect to `anchor`, or the largest connected set of them.

    Links leave one homography of the whole mosaic open. It is chosen to make the frames as level
    and as equal in size as they can be, which keeps a long survey straight.
    """
    # The lens is in from the start: without it, a strip curls up to explain its ties.
    cameras = cameras if MODEL_SIZES[model] >= 6 else {}
    while True:
        start = _chained(shapes, links, model, anchor)
        links = [link for link in links if link.a in start]
        expected, sigmas = _level_prior(start)
        network = adjusted(model, start, links, expected, sigmas, cameras)
        sound = sound_links(network)
        if len(sound) == len(links):
            break
        links = sound
    if cameras:
        plain = adjusted(model, network.placements, links, expected, sigmas, {}, GENTLE_ITERATIONS)
        bent = _bend(plain) > _bend(network) + CAMERA_SHAPE / 5
        if network.error_px > LENS_WORTH * plain.error_px and not bent:
            network = plain
    first = network.placements[min(network.placements)]
    turn = deviation((first.matrix @ np.linalg.inv(centring(first.shape)))[None])[0, 2]
    upright = np.array(
        [[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]]
    )
    centre = np.array(first.shape[::-1]) / 2
    return moved(network, zoom(1, centre - project(upright, first.to_plane(centre))) @ upright)


def _bend(network: Network) -> float:
    """How far the frames are from level, as the RMS of their stretch, shear and tilt."""
    centred = [p.matrix @ np.linalg.inv(centring(p.shape)) for p in network.placements.values()]
    return float(np.sqrt(np.mean(deviation(np.array(centred))[:, 4:] ** 2)))


def moved(network: Network, matrix: np.ndarray) -> Network:
    """The same network on another plane."""
    placements = {k: replace(p, matrix=matrix @ p.matrix) for k, p in network.placements.items()}
    return replace(network, placements=placements)


def centred_on_mean(network: Network) -> Network:
    """The network on the plane where frames of one shape have, on average, not moved."""
    points = Window.of(next(iter(network.placements.values())).shape).lattice(5)
    mean = np.mean(
        [placement.to_plane(points) for placement in network.placements.values()], axis=0
    )
    return moved(network, fit(network.model, mean, points))


def at_finest_camera(network: Network, cameras: Mapping[int, int]) -> Network:
    """The network on a plane whose unit is the typical pixel of the camera that sees finest."""
    sizes = defaultdict(list)
    for k, placement in network.placements.items():
        sizes[cameras[k]].append(FrameMap(placement).pixel_size())
    finest = min(float(np.quantile(own, 0.5, method="lower")) for own in sizes.values())
    return network if 1 / SAME_SIZE < finest < SAME_SIZE else moved(network, zoom(1 / finest))


def _level_prior(
    start: Mapping[int, Placement],
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    expected = {}
    for k, placement in start.items():
        points = (
            Window.of(placement.shape).scaled(0.5).lattice(3) + np.array(placement.shape[::-1]) / 4
        )
        expected[k] = fit("rigid", points, placement.to_plane(points))
    sigmas = dict.fromkeys(start, np.array([FREE] * 3 + [CAMERA_SHAPE] * 5))
    sigmas[min(start)] = np.full(8, CAMERA_SHAPE)  # ties say nothing of the whole's shift and turn
    return expected, sigmas


def adjusted(
    model: str,
    start: Mapping[int, Placement],
    links: Sequence[Link],
    expected: Mapping[int, np.ndarray],
    sigmas: Mapping[int, np.ndarray],
    cameras: Mapping[int, int],
    iterations: int = MAX_ITERATIONS,
) -> Network:
    row = {k: n for n, k in enumerate(start)}
    prior = Prior(np.array([expected[k] for k in row]), np.array([sigmas[k] for k in row]))
    prior = held(model, list(row), links, prior)
    renumbered = [Link(row[n.a], row[n.b], condensed(n.ties, model), n.brightness) for n in links]
    camera = np.array([cameras.get(k, -1) for k in row])
    done = adjust(list(start.values()), renumbered, prior, MODEL_SIZES[model], camera, iterations)
    return Network(
        model, dict(zip(row, done.placements, strict=True)), list(links), done.link_errors
    )


def sound_links(network: Network) -> list[Link]:
    limit = max(FALSE_LINK * network.error_px, FALSE_LINK_PX)
    return [
        n for n, error in zip(network.links, network.link_errors, strict=True) if error <= limit
    ]


def _chained(
    shapes: Mapping[int, Shape], links: Sequence[Link], model: str, anchor: int | None
) -> dict[int, Placement]:
    """First placements, by composing the best links outward from one frame."""
    count = max(shapes) + 1
    by_pair = {(link.a, link.b): link for link in links}
    costs = [(1 + link.ties.tried / len(link.ties)) / len(link.ties) for link in by_pair.values()]
    ends = np.array(list(by_pair), np.int32).reshape(-1, 2).T
    tree = csgraph.minimum_spanning_tree(sparse.coo_array((costs, tuple(ends)), (count, count)))
    if anchor is None:
        _, labels = csgraph.connected_components(tree, directed=False)
        frames = np.array(sorted(shapes))
        anchor = int(frames[np.bincount(labels[frames])[labels[frames]].argmax()])
    order, parents = csgraph.breadth_first_order(tree, anchor, directed=False)
    # Perspective errors grow without bound along a chain. The adjustment adds the perspective.
    simple = model if MODEL_SIZES[model] < 6 else "similarity"
    matrices = {anchor: np.eye(3)}
    for k, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        ties = by_pair[min(k, parent), max(k, parent)].ties
        source, target = (ties.a, ties.b) if k < parent else (ties.b, ties.a)
        matrices[k] = matrices[parent] @ fit(supported(simple, source, [ties]), source, target)
    return {k: Placement(shapes[k], matrices[k]) for k in sorted(matrices)}
