"""A place on a disk or in object storage, as a small value that can travel to a worker."""

from __future__ import annotations

import os
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import zarr

from sr_dask import records


@dataclass(frozen=True)
class Location:
    """An absolute path or an fsspec URL."""

    url: str

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> Location:
        """The location that a user's path means here, whatever a worker's own directory is."""
        text = os.fspath(path).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.url}/{name}")

    def __str__(self) -> str:
        return self.url

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return os.path.basename(self.url)

    def _resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        # Other processes write here too, so a cached listing would be stale.
        return fsspec.core.url_to_fs(self.url, use_listings_cache=False)

    def exists(self) -> bool:
        filesystem, path = self._resolve()
        return bool(filesystem.exists(path))

    def is_file(self) -> bool:
        filesystem, path = self._resolve()
        return bool(filesystem.isfile(path))

    def children(self) -> list[str]:
        """Names directly below this place; none if it is no folder."""
        filesystem, path = self._resolve()
        if not filesystem.isdir(path):
            return []
        return sorted(os.path.basename(p.rstrip("/")) for p in filesystem.ls(path, detail=False))

    def read(self) -> bytes:
        filesystem, path = self._resolve()
        return bytes(filesystem.cat_file(path))

    def write(self, data: bytes) -> None:
        """Write all of `data` or, if the process dies, none of it."""
        filesystem, path = self._resolve()
        if not self.is_local:
            filesystem.pipe_file(path, data)
            return
        draft = Path(f"{path}.{uuid.uuid4().hex}.partial")
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(data)
        draft.replace(path)

    def load(self, kind: Any) -> Any:
        """The record of type `kind` that `save` wrote here."""
        return records.decode(self.read(), kind)

    def save(self, record: Any, kind: Any = None) -> None:
        self.write(records.encode(record, kind))

    def remove(self) -> None:
        filesystem, path = self._resolve()
        if filesystem.exists(path):
            filesystem.rm(path, recursive=True)

    def move(self, target: Location) -> None:
        filesystem, path = self._resolve()
        filesystem.mv(path, target._resolve()[1], recursive=True)

    def array(self, *, writable: bool = False) -> zarr.Array:
        """The Zarr v3 array that lies here."""
        return zarr.open_array(self.url, mode="r+" if writable else "r", zarr_format=3)
