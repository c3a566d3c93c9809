"""Riding out storage errors that pass, and naming those that do not."""

from __future__ import annotations

import errno
import random
import time
from collections.abc import Callable, Iterator
from functools import wraps
from typing import ParamSpec, TypeVar

from sr_dask.errors import SrDaskError

Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")

PAUSES_S = (0.2, 0.8, 3.0, 8.0)
_GIVEN_UP = "It was tried again, to no avail."
_FULL = (errno.ENOSPC, errno.EDQUOT)
_LASTING = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    NotADirectoryError,
    IsADirectoryError,
)
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "urllib3")


class DiskFullError(SrDaskError):
    """Nothing more can be written, so the run stops at once."""


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _may_pass(error: BaseException) -> bool:
    """Whether the storage failed, and not the request. A reader may have wrapped the error."""
    for cause in _causes(error):
        library = type(cause).__module__.partition(".")[0]
        if isinstance(cause, _LASTING) or "Credentials" in type(cause).__name__:
            return False
        if library in _NETWORK_LIBRARIES or isinstance(cause, ConnectionError | TimeoutError):
            return True
        if isinstance(cause, OSError) and library == "builtins" and cause.errno:
            return cause.errno not in (errno.EROFS, errno.ENAMETOOLONG)
    return False


def check_room(error: BaseException) -> None:
    """Raise `DiskFullError` if that is what `error` comes down to."""
    for cause in _causes(error):
        if isinstance(cause, OSError) and cause.errno in _FULL:
            where = f" (writing {cause.filename})" if cause.filename else ""
            raise DiskFullError(
                f"The disk is full{where}. Free some space and run the same command again: "
                "finished work is kept."
            ) from None


def retried(action: Callable[[], Answer]) -> Answer:
    """Call `action`, again after growing pauses while it fails in a way that may pass."""
    for pause in (*PAUSES_S, None):
        try:
            return action()
        except Exception as error:
            check_room(error)
            if not _may_pass(error) or _GIVEN_UP in getattr(error, "__notes__", ()):
                raise
            if pause is None:
                error.add_note(_GIVEN_UP)  # so that a caller's own retries do not multiply these
                raise
        time.sleep(pause * random.uniform(0.5, 1.5))  # workers must not all return at once
    raise AssertionError("the last attempt returns or raises")


def persistent(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """A decorator: every call is `retried`."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        return retried(lambda: function(*arguments, **options))

    return call
