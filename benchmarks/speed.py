"""sr-dask beside its peers on the same frames, as Markdown. It needs Linux and an idle machine.

A figure that misses its floor is marked, and does not change the exit status.
"""

from __future__ import annotations

import argparse
import operator
import os
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cv2
import kernels
import peers
from burst import COUNT, SCALE
from product import COMMAND, Product
from rasterio.errors import NotGeoreferencedWarning
from stopwatch import UnavailableError, execute, hardware, least_seconds

TILE_PX = 512  # of the single iteration, and of the kernels as the solver meets them
BOUNDS = {"at most": operator.le, "at least": operator.ge, "above": operator.gt}


@dataclass(frozen=True)
class Figure:
    """One line of the table. `basis` gives the two measurements behind `value`."""

    measure: str
    value: float
    basis: str
    bound: str
    floor: float
    aim: float | None = None


def _summary(rounds: list[Figure]) -> str:
    """The middle one of a figure's rounds, and their range."""
    ranked = sorted(rounds, key=lambda figure: figure.value)
    middle = ranked[len(ranked) // 2]
    meets = partial(BOUNDS[middle.bound], middle.value)
    verdict = "floor" if meets(middle.floor) else "**short**"
    if middle.aim is not None and meets(middle.aim):
        verdict = "aim"
    floor, aim = f"{middle.bound} {middle.floor:g}", "" if middle.aim is None else f"{middle.aim:g}"
    span = f"{ranked[0].value:.2f} to {ranked[-1].value:.2f}"
    return _line(middle.measure, f"{middle.value:.2f}", span, floor, aim, verdict, middle.basis)


def _line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def _ratio(measure: str, pair: list[float], unit: str = "s") -> Callable[..., Figure]:
    basis = f"{pair[0]:.4g} against {pair[1]:.4g} {unit}"
    return partial(Figure, measure, pair[0] / pair[1], basis)


def _gain(measure: str, ours: float, theirs: float) -> Callable[..., Figure]:
    return partial(Figure, measure, ours - theirs, f"{ours:.2f} against {theirs:.2f} dB")


def against_drizzle(product: Product) -> Iterator[Figure]:
    _ = product.register  # so that the two timings follow each other
    burst, peer = product.burst, peers.drizzle(product.burst)
    yield _ratio("Solve stage / drizzle", [product.solve, peer.seconds])("at most", 1.4, 0.5)
    psnrs = burst.psnr(product.image("staged")), burst.psnr(peer.image)
    yield _gain("PSNR over drizzle, dB", *psnrs)("at least", 2.5)


def against_btv(product: Product) -> Iterator[Figure]:
    burst, (peer, side, iterations) = product.burst, peers.btv_l1(product.burst)
    costs = [peer.seconds / (SCALE * side) ** 2, product.whole / (SCALE * burst.size) ** 2]
    measure = f"BTV-L1 ({iterations} iterations, {side} px crop) / whole run, for each output pixel"
    yield _ratio(measure, [1e6 * cost for cost in costs], "µs")("at least", 20, 100)
    start = int(peer.corner * SCALE)
    crop = slice(start, start + len(peer.image))
    ours = burst.psnr(product.image("whole")[crop, crop], start / SCALE)
    theirs = burst.psnr(peer.image, peer.corner)
    yield _gain("PSNR over BTV-L1 on that crop, dB", ours, theirs)("above", 0)


def registration(product: Product) -> Iterator[Figure]:
    pair = [product.register, product.solve]
    yield _ratio("Ingest, registration and calibration / solve stage", pair)("at most", 1, 0.5)


def iteration(product: Product) -> Iterator[Figure]:
    pair = [1e3 * seconds for seconds in kernels.iteration_seconds(TILE_PX, 64, 4)]
    yield _ratio(f"One iteration on {TILE_PX} px, 64 frames / 4", pair, "ms")("at most", 1.1)


def two_workers(product: Product) -> Iterator[Figure]:
    two, busy = product.whole_on_two_workers
    figure = _ratio("Whole run, one worker / two", [product.whole, two])("at least", 1.7, 1.9)
    yield replace(figure, basis=f"{figure.basis}, with {busy:.2f} cores busy")


def three_bands(product: Product) -> Iterator[Figure]:
    pair = [product.solve_three_bands, product.solve]
    yield _ratio("Solve stage, three bands / one", pair)("at most", 2.2)


def start_up(product: Product) -> Iterator[Figure]:
    commands = [COMMAND, "--help"], [sys.executable, "-c", "import numpy"]
    pair = least_seconds(*(partial(execute, command) for command in commands))
    yield _ratio("`sr-dask --help` / `import numpy`", pair)("at most", 3)


ROWS = {
    "drizzle": against_drizzle,
    "btv": against_btv,
    "registration": registration,
    "iteration": iteration,
    "workers": two_workers,
    "bands": three_bands,
    "help": start_up,
}
NAMES = [*ROWS, "kernels"]
METHOD = """\
- Every run is the installed command at its defaults, already compiled, and pinned with its workers
  to one core for each worker. Start-up, reading and writing are included. The solve stage is
  `run` after `run --until register`, so it includes overviews and the report.
- drizzle has the square kernel, pixfrac 0.6 and the true motion. Its time leaves out reading,
  writing and the making of its pixel maps.
- BTV-L1 gets only a crop of each frame, so times are compared for each output pixel. Its time is
  that of one image from all frames, and it is scored against the truth on its own grid.
- The number of busy cores shows the run's own serial parts. A gain from two workers below it means
  that the same work took longer: each worker loads the kernels, and cores can slow each other.
- The iteration and the kernels are timed in this process. They and `--help` are the best of seven.
  Everything else is timed once in each round."""


def print_rows(names: list[str], rounds: list[Product]) -> None:
    figures, missing = defaultdict(list), {}
    for product in rounds:
        for name in names:
            try:
                for figure in ROWS[name](product):
                    figures[figure.measure].append(figure)
            except UnavailableError as reason:
                missing[name] = str(reason)
    heads = "Measure", "Median", "Range", "Floor", "Aim", "Meets", "From"
    print(_line(*heads), "|---" * len(heads) + "|", *map(_summary, figures.values()), sep="\n")
    for name, reason in missing.items():
        print(_line(name, "", "", "", "", "**not measured**", reason))
    print()


def print_kernels(sides: list[int]) -> None:
    rate = kernels.copy_rate()
    print(
        f"One core copies memory at {rate / 1e9:.1f} GB/s, reads plus writes. A kernel's traffic "
        "is the least that it must move. Above 100% it works from cache.\n"
    )
    print(_line("Kernel", "Side, px", "ns an output pixel", "GB/s", "Of the copy's rate"))
    print("|---" * 5 + "|")
    for side in sides:
        for name, (seconds, moved) in kernels.kernel_costs(side).items():
            cost, speed = 1e9 * seconds / side**2, moved / seconds
            cells = f"{cost:.2f}", f"{speed / 1e9:.1f}", f"{speed / rate:.0%}"
            print(_line(f"`{name}`", str(side), *cells))
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--size", type=int, default=2048, help="a frame's side (default: 2048)")
    parser.add_argument("--cache", type=Path, help="keep the generated frames in this folder")
    parser.add_argument("--rounds", type=int, default=3, help="of all the rows (default: 3)")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(NAMES):
        parser.error(f"{min(unknown)} is no row. Choose from {', '.join(NAMES)}.")
    if options.size < 64 or options.rounds < 1:
        parser.error("--size must be at least 64, and --rounds at least 1.")
    if not COMMAND.exists():
        parser.error(f"{COMMAND} is missing. Install sr-dask into this Python's environment.")
    chosen = options.rows or NAMES
    cv2.setNumThreads(1)  # its own threads would not be pinned
    warnings.simplefilter("ignore", NotGeoreferencedWarning)

    print(f"{hardware()}. Load at the start: {os.getloadavg()[0]:.1f}.")
    print(f"{COUNT} generated 8-bit frames of {options.size} px, at x{SCALE}.\n")
    with tempfile.TemporaryDirectory(prefix="sr-dask-speed-") as scratch:
        if rows := [name for name in ROWS if name in chosen]:
            cache, folders = options.cache or Path(scratch), map(str, range(options.rounds))
            print_rows(rows, [Product(cache, options.size, Path(scratch, n)) for n in folders])
    if "kernels" in chosen:
        print_kernels(sorted({TILE_PX, SCALE * options.size}))
    print(METHOD)


if __name__ == "__main__":
    main()
