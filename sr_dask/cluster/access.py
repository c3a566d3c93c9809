"""Whether a worker reaches the store that its tasks are to write."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from distributed import get_worker

from sr_dask.errors import SrDaskError
from sr_dask.storage.location import Location
from sr_dask.storage.retrying import is_busy
from sr_dask.storage.text import cause_of

PAUSES_S = (0.0, 0.5, 2.5)  # a network file system may show a new file late


class UnreachedError(SrDaskError):
    """A worker that cannot see the output, or cannot write there."""


@dataclass(frozen=True)
class Witness:
    """A file that the client has just written into the store, and a `token` that it holds."""

    place: Location
    token: str

    def check(self) -> None:
        """On a worker. A folder of the same name on its own disk does not pass."""
        _check(self)

    def stands(self) -> bool:
        """Whether that client still holds the store, as far as can be told."""
        return not _fault(self)


@dataclass(frozen=True)
class Guard:
    """Called between tasks, it stops the run by raising."""

    check: Callable[[], None] = lambda: None
    witness: Witness | None = None

    def __call__(self) -> None:
        self.check()


@lru_cache(maxsize=16)
def _check(witness: Witness) -> None:
    store = witness.place.parent
    for pause in PAUSES_S:
        time.sleep(pause)
        if not (fault := _fault(witness)):
            return
    worker = get_worker()
    way_out = (
        "Use a folder that every worker shares under that name, or object storage."
        if store.is_local
        else "Give every worker the credentials and the endpoint that the client has."
    )
    raise UnreachedError(f"The worker {worker.name} at {worker.address} {fault}. {way_out}")


def _fault(witness: Witness) -> str:
    store = witness.place.parent
    try:
        if witness.token.encode() not in witness.place.read():
            return f"sees another {store} than the client does"
    except FileNotFoundError:
        return f"cannot see {store}"
    except Exception as error:  # each storage library has errors of its own
        if is_busy(error):
            return ""  # no fault of this worker's, and its task will say so
        return f"cannot see {store} ({cause_of(error)})"
    return "" if not store.is_local or os.access(store.url, os.W_OK) else f"cannot write to {store}"
