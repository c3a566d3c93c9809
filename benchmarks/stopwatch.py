"""Timing on chosen cores, and a description of the machine."""

from __future__ import annotations

import os
import platform
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import psutil

CORES = sorted(os.sched_getaffinity(0))


class UnavailableError(Exception):
    """A row cannot be measured on this machine. The message says what is missing."""


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Pin this thread, and so every process that it starts and all of theirs."""
    if count > len(CORES):
        raise UnavailableError(f"it needs {count} cores")
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def idle_seconds(count: int) -> float:
    """How long the cores of `on_cores(count)` have had nothing to do, in sum, since boot."""
    times = psutil.cpu_times(percpu=True)
    return sum(times[core].idle + times[core].iowait for core in CORES[:count])


def least_seconds(*works: Callable[[], object], repeats: int = 7) -> list[float]:
    """The best time of each on one core. They take turns, so that a busy spell hits all alike."""
    best = [float("inf")] * len(works)
    with on_cores(1):
        for _ in range(repeats):
            for n, work in enumerate(works):
                started = time.perf_counter()
                work()
                best[n] = min(best[n], time.perf_counter() - started)
    return best


def execute(command: Sequence[object], given: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    """Run a command. If it fails, so does the benchmark, with the command's own words."""
    words = [str(word) for word in command]
    done = subprocess.run(words, input=given, capture_output=True)
    if done.returncode:
        raise SystemExit(f"{words[0]} ended with status {done.returncode}:\n{done.stderr.decode()}")
    return done


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{names[0] if names else platform.machine()}, {len(CORES)} cores, {memory:.0f} GiB, "
        f"Python {platform.python_version()}"
    )
