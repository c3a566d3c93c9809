"""Links whose arrays wait in a temporary file. Those of a large survey would fill the client."""

from __future__ import annotations

import pickle
import tempfile
import threading
import weakref
from dataclasses import fields
from typing import Any, TypeVar

from sr_dask.registration.matching.links import Link
from sr_dask.registration.matching.overlaps import Samples
from sr_dask.registration.matching.ties import Ties


class Spool:
    """The file has no name, and goes with the last link that needs it."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        self._last: tuple[int, dict[str, Any]] = (-1, {})
        weakref.finalize(self, self._file.close)

    def keep(self, link: Link | None) -> Link | None:
        if link is None:
            return None
        ties, brightness = self._put(_Ties, link.ties), self._put(_Samples, link.brightness)
        object.__setattr__(ties, "_count", len(link.ties))
        return Link(link.a, link.b, ties, brightness)

    def _put(self, kind: type[Kind], record: Ties | Samples) -> Kind:
        with self._lock:
            start = self._file.seek(0, 2)
            pickle.dump(vars(record), self._file, pickle.HIGHEST_PROTOCOL)
        hollow = object.__new__(kind)
        object.__setattr__(hollow, "_spool", self)
        object.__setattr__(hollow, "_start", start)
        return hollow

    def read(self, start: int) -> dict[str, Any]:
        with self._lock:
            if self._last[0] != start:
                self._file.seek(start)
                self._last = start, pickle.load(self._file)
            return self._last[1]


class _Hollow:
    """A dataclass whose fields are read each time that they are asked for."""

    _spool: Spool
    _start: int

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (record := self._spool.read(self._start)):
            raise AttributeError(name)
        return record[name]

    def __reduce__(self) -> tuple[Any, ...]:
        plain = type(self).__bases__[-1]
        return plain, tuple(getattr(self, field.name) for field in fields(plain))


class _Ties(_Hollow, Ties):
    _count = 0  # saves a read. A copy made by `replace` has none

    def __len__(self) -> int:
        return self._count or len(self.a)


class _Samples(_Hollow, Samples):
    pass


Kind = TypeVar("Kind", bound=_Hollow)
