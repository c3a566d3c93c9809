"""Files on a web server. fsspec's own file system takes a busy server for a missing file."""

from __future__ import annotations

from typing import Any

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem

from sr_dask.storage.retrying import may_pass

SILENCE_S = 30.0  # after which a request is given up, to be made again


async def _session(**options: Any) -> aiohttp.ClientSession:
    patience = aiohttp.ClientTimeout(sock_connect=SILENCE_S, sock_read=SILENCE_S)
    return aiohttp.ClientSession(**{"timeout": patience, **options})


class WebFileSystem(HTTPFileSystem):
    """A failure that may pass is raised as it is."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**{"get_client": _session, **options})

    async def _kind(self, url: str) -> str | None:
        """From a GET of one byte, since a signature is seldom good for a HEAD."""
        session = await self.set_session()
        headers = {**self.kwargs.get("headers", {}), "Range": "bytes=0-0"}
        async with session.get(self.encode_url(url), **self.kwargs | {"headers": headers}) as reply:
            if reply.status == 416:  # it is empty
                return "file"
            try:
                reply.raise_for_status()
            except aiohttp.ClientResponseError as error:
                if may_pass(error):
                    raise
                return None
            is_index = reply.url.path.endswith("/") and reply.content_type == "text/html"
            return "directory" if is_index else "file"

    def head(self, path: str, size: int = 1024) -> bytes:
        return bytes(sync(self.loop, self._head, path, size))

    async def _head(self, url: str, size: int) -> bytes:
        """With no range, which an API may ignore or refuse. The rest is left unread."""
        session = await self.set_session()
        async with session.get(self.encode_url(url), **self.kwargs) as reply:
            reply.raise_for_status()
            return await reply.content.read(size)

    async def _exists(self, path: str, **_: Any) -> bool:
        return await self._kind(path) is not None

    async def _isfile(self, path: str, **_: Any) -> bool:
        return await self._kind(path) == "file"

    async def _info(self, url: str, **options: Any) -> dict[str, Any]:
        try:
            return await super()._info(url, **options)
        except FileNotFoundError as error:
            if error.__cause__ and may_pass(error.__cause__):
                raise error.__cause__ from None
            raise
