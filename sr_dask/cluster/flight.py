"""The tasks of one step that are on the cluster at a time, and what becomes of each."""

from __future__ import annotations

import itertools
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Self

import dask
from distributed import Client, Future, KilledWorker

from sr_dask.cluster.tasks import Errand, Failure, as_task
from sr_dask.errors import InputError, SrDaskError
from sr_dask.storage.text import cause_of

LOOK_EVERY_S = 1.0  # at how many workers there are
SETTLE_S = 30  # the longest wait for the other tasks in flight after one has failed
# A task of tiles under thousands of frames passes Dask's 10 MB, and its advice is of no use here.
NO_SIZE_WARNING = {"distributed.admin.large-graph-warning-threshold": "1GB"}
SCHEDULER_LOST = (
    "The Dask scheduler is gone. Start it and run the same command again: finished work is kept."
)


class Flight:
    """At most `slots()` tasks at a time. None outlives the `with` block."""

    def __init__(self, client: Client, prefix: str, slots: Callable[[], int]) -> None:
        self._client, self._key, self._slots = client, f"{prefix}-{uuid.uuid4().hex}", slots
        self._flying: dict[int, Future] = {}
        self._landed: queue.SimpleQueue[int] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, InputError):
            # Cancelling cannot stop a running task, which would write behind the clean-up.
            deadline = time.monotonic() + SETTLE_S
            for future in self._flying.values():
                with suppress(Exception):
                    future.result(timeout=max(deadline - time.monotonic(), 0.01))
        for future in self._flying.values():
            future.release()

    def run(
        self,
        starts: Sequence[int],
        errand: Callable[[Sequence[int]], Errand],
        next_size: Callable[[int], int],
    ) -> Iterator[tuple[int, Any]]:
        """Each start with its records or its `Failure`, as they finish."""
        client, waiting, numbers = self._client, deque(starts), itertools.count()
        alone: deque[int] = deque()
        sent: dict[int, list[int]] = {}
        while waiting or alone or self._flying:
            slots = self._slots()
            while (waiting or alone) and len(self._flying) < slots:
                source, size = (alone, 1) if alone else (waiting, next_size(len(waiting)))
                n = next(numbers)
                sent[n] = [source.popleft() for _ in range(size)[: len(source)]]
                with dask.config.set(NO_SIZE_WARNING):
                    self._flying[n] = client.submit(*as_task(errand(sent[n])), key=(self._key, n))
                self._flying[n].add_done_callback(lambda future: self._landed.put(future.key[1]))
            try:
                n = self._landed.get(timeout=LOOK_EVERY_S)
            except queue.Empty:
                continue
            own, outcomes = sent.pop(n), outcome_of(self._flying.pop(n))
            if not isinstance(outcomes, Failure):
                waiting.extendleft(reversed(own[len(outcomes) :]))
                yield from zip(own, outcomes, strict=False)
            elif len(own) > 1:  # to find the one that kills its workers
                alone += own
            else:
                yield own[0], outcomes


def outcome_of(future: Future) -> Any:
    try:
        outcome = future.result()
    except KilledWorker:
        message = "Each worker that ran it died, perhaps out of memory. Try a smaller --tile"
        return Failure(SrDaskError, message)
    except Exception as error:
        lost = future.cancelled() or isinstance(error, OSError)
        raise SrDaskError(
            SCHEDULER_LOST if lost else f"A worker failed: {cause_of(error)}."
        ) from error
    finally:
        future.release()
    if isinstance(outcome, str):
        raise SrDaskError(outcome)
    return outcome
