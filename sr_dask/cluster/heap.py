"""Handing the client's freed memory back to the system."""

from __future__ import annotations

import ctypes
import sys


def release_memory() -> None:
    """glibc keeps what large arrays have freed, where Python's own objects cannot reuse it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
