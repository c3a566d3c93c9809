"""Two steps of starting processes, which need none of the heavy libraries."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker


@contextmanager
def loading_for_good() -> Iterator[None]:
    """Modules are never garbage. Searching them for it takes a second at the start and the exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def start_quiet_tracker() -> None:
    """multiprocessing's tracker frees the semaphores of a killed worker. It need not say so."""
    if os.name == "posix":
        sys.warnoptions.append("ignore:resource_tracker")
        try:
            resource_tracker.ensure_running()
        finally:
            sys.warnoptions.pop()
