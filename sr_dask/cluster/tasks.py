"""What runs on a worker for each Dask task: the version check, retries, and the done marker."""

from __future__ import annotations

import operator
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle

from sr_dask.cluster.access import UnreachedError, Witness
from sr_dask.cluster.worker_setup import prepare_process
from sr_dask.errors import SrDaskError
from sr_dask.storage.location import Location
from sr_dask.storage.retrying import UnavailableError, http_status, is_busy, retried
from sr_dask.storage.text import without_secrets
from sr_dask.storage.unforeseen import UnforeseenError
from sr_dask.version import __version__


@dataclass(frozen=True)
class Failure:
    """Why a task failed. It is returned and not raised, because not every error can be pickled."""

    kind: type[SrDaskError]
    message: str
    trace: str = ""

    def error(self) -> SrDaskError:
        if self.trace:
            return UnforeseenError(self.message, self.trace)
        return self.kind(self.message)


@dataclass(frozen=True)
class Batch:
    """Runs `task` on each item, then writes their records, of type `kind`, to `marker`."""

    task: Callable[[Any], Any]
    items: Iterable[Any]
    marker: Location
    kind: Any
    label: str
    witness: Witness | None = None

    def __call__(self) -> list[Any] | Failure:
        prepare_process()
        try:
            if self.witness:
                self.witness.check()
            records = [retried(partial(self.task, item)) for item in self.items]
            self.marker.save(records, self.kind)
        except SrDaskError as error:
            return Failure(type(error), str(error))
        except Exception as error:
            if http_status(error) and is_busy(error):
                place = getattr(getattr(error, "request_info", None), "url", "A server")
                outage = UnavailableError.of(without_secrets(str(place)), error)
                return Failure(UnavailableError, str(outage))
            found = UnforeseenError.of(error, self.label)
            return Failure(SrDaskError, str(found), found.trace)
        return records


@dataclass(frozen=True)
class Errand:
    """What one Dask task does: `items` in turn, `batch` of them to each marker in `starts`."""

    task: Callable[[Any], Any]
    items: Sequence[Any]
    starts: Sequence[int]
    batch: int
    ledger: Location
    kind: Any
    label: str
    witness: Witness | None

    def __call__(self) -> list[list[Any] | Failure]:
        """Each batch's outcome. It ends early at a failure, or once its run has ended."""
        outcomes: list[list[Any] | Failure] = []
        for n, start in enumerate(self.starts):
            if n and self.witness and not self.witness.stands():
                break
            mine = range(len(self.items))[n * self.batch : (n + 1) * self.batch]
            items, title = map(self.items.__getitem__, mine), f"{self.label}, task {start + 1}"
            marker = self.ledger / f"{start}.json"
            outcomes.append(Batch(self.task, items, marker, self.kind, title, self.witness)())
            if isinstance(outcomes[-1], Failure):
                break
        return outcomes


@dataclass(frozen=True)
class Probe:
    """Only the check that a worker reaches the store."""

    witness: Witness

    def __call__(self) -> Failure | None:
        try:
            self.witness.check()
        except UnreachedError as error:
            return Failure(UnreachedError, str(error))
        return None


def _make_entry() -> Callable[[bytes], Any]:
    wanted = __version__

    # Nested, so that it travels as code and runs even where sr-dask is missing or different.
    def enter(packed: bytes) -> Any:
        import pickle

        from distributed import get_worker

        try:
            from sr_dask.version import __version__ as own
        except ImportError:
            own = ""
        if own == wanted:
            return pickle.loads(packed)()
        worker, has = get_worker(), f"sr-dask {own}" if own else "no sr-dask"
        return (
            f"The worker {worker.name} at {worker.address} has {has}, but this client has "
            f"{wanted}. Install the same version on every worker."
        )

    return enter


_ENTRY = cloudpickle.dumps(_make_entry())


class _Call:
    """It is unpickled as what the call gives."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def as_task(work: Errand | Probe) -> tuple[Callable[[bytes], Any], bytes]:
    """A Dask task's function and argument. It gives what `work` gives, or as text why the worker
    is refused.

    The scheduler needs no sr-dask for them, and no time to unpickle and pickle a function's code.
    """
    packed = cloudpickle.dumps(work, pickle.HIGHEST_PROTOCOL)
    return pickle.loads, pickle.dumps(_Call(operator.call, _Call(pickle.loads, _ENTRY), packed))
