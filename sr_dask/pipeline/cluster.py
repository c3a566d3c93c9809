"""The Dask cluster of a run, and the one way in which work is handed to it."""

from __future__ import annotations

import itertools
import logging
import os
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from types import GenericAlias
from typing import Any, Self, TypeVar, get_type_hints

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, as_completed

from sr_dask.errors import InputError, SrDaskError
from sr_dask.pipeline.progress import Progress
from sr_dask.pipeline.worker_setup import prepare_process
from sr_dask.settings import Settings
from sr_dask.storage import Location

Item = TypeVar("Item")
Record = TypeVar("Record")

TASKS_PER_THREAD = 3  # in flight: enough to hide the round trip to the client
LOOPBACK = "127.0.0.1"
SETTLE_S = 30  # the longest wait for the other tasks in flight after one has failed


class Cluster:
    """Runs tasks on the user's client, on their scheduler, or on a local cluster of its own.

    It connects when the first task is due, so a run with nothing left to do starts no process.
    """

    def __init__(self, settings: Settings, client: Client | None, progress: Progress) -> None:
        if client is not None and (settings.workers or settings.scheduler):
            raise InputError("A client was given, so workers and scheduler cannot be.")
        self.progress = progress
        self._settings, self._client, self._owned = settings, client, ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._owned.close()

    @property
    def client(self) -> Client:
        if self._client is None:
            self._client = self._connect()
        return self._client

    def _connect(self) -> Client:
        scheduler = self._settings.scheduler
        if scheduler is None:
            return self._owned.enter_context(Client(self._start_local(), set_as_default=False))
        is_file = os.path.isfile(scheduler)
        if not is_file and ":" not in scheduler:
            raise InputError(f"--scheduler {scheduler} is no file and no HOST:PORT address.")
        where = {"scheduler_file" if is_file else "address": scheduler}
        try:
            return self._owned.enter_context(Client(**where, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None

    def _start_local(self) -> LocalCluster:
        quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.limit": "1h"}
        self._owned.enter_context(dask.config.set(quiet))
        cluster = LocalCluster(
            n_workers=self._settings.workers or CPU_COUNT,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
            worker_dashboard_address=None,
            silence_logs=logging.CRITICAL,
        )
        return self._owned.enter_context(cluster)

    def map(
        self,
        label: str,
        task: Callable[[Item], Record],
        items: Sequence[Item],
        ledger: Location,
        *,
        batch: int = 1,
    ) -> list[Record]:
        """`[task(item) for item in items]`, on the workers, `batch` items to a Dask task.

        Each task ends by writing its records to `ledger`, and one whose records are there is not
        run again. So a ledger must only ever be used for the same items, and `task` must declare
        its return type. `items` may make its members on demand.
        """
        kind = GenericAlias(list, get_type_hints(task)["return"])
        starts, marked = range(0, len(items), batch), set(ledger.children())
        done = {n: (ledger / f"{n}.json").load(kind) for n in starts if f"{n}.json" in marked}
        waiting = (n for n in starts if n not in done)
        if len(done) < len(starts):
            run = uuid.uuid4().hex

            def submit(n: int) -> Any:
                mine = [items[i] for i in range(n, min(n + batch, len(items)))]
                work = _Batch(task, mine, ledger / f"{n}.json", kind)
                return self.client.submit(work, key=(f"{task.__name__.strip('_')}-{run}", n))

            flying = as_completed(loop=self.client.loop)
            with self.progress.step(label, len(items), sum(map(len, done.values()))) as advance:
                try:
                    flying.update(map(submit, itertools.islice(waiting, self._slots())))
                    for future in flying:
                        done[future.key[1]] = records = future.result()
                        future.release()
                        advance(len(records))
                        room = max(self._slots() - flying.count(), 0)
                        flying.update(map(submit, itertools.islice(waiting, room)))
                except BaseException as error:
                    # Cancelling cannot stop a running task, which would write behind the clean-up.
                    if isinstance(error, SrDaskError | OSError):
                        deadline = time.monotonic() + SETTLE_S
                        for other in list(flying.futures):
                            with suppress(Exception):
                                other.result(timeout=max(deadline - time.monotonic(), 0.01))
                    self.client.cancel(list(flying.futures))
                    raise
        return [record for n in starts for record in done[n]]

    def _slots(self) -> int:
        return TASKS_PER_THREAD * max(sum(self.client.nthreads().values()), 1)


class _Batch:
    """One Dask task. As an opaque callable it is not searched for keys and futures."""

    def __init__(
        self, task: Callable[[Any], Any], items: list[Any], marker: Location, kind: Any
    ) -> None:
        self._task, self._items, self._marker, self._kind = task, items, marker, kind

    def __call__(self) -> list[Any]:
        prepare_process()
        try:
            records = [self._task(item) for item in self._items]
            self._marker.save(records, self._kind)
            return records
        except SrDaskError as error:
            refusal = type(error)(*error.args)
        # Without its context: if that cannot be pickled, as GDAL's errors cannot, Dask sends the
        # client a plain Exception.
        raise refusal
