"""Multi-frame super-resolution mosaics from large image archives, on Dask.

The names in `__all__` are the public interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sr_dask.errors import InputError, SrDaskError
from sr_dask.version import __version__

if TYPE_CHECKING:
    from sr_dask.api import Result, export, info, ingest, open_result, plan, run
    from sr_dask.api.demo import demo
    from sr_dask.api.measuring import measure_blur

__all__ = [
    "InputError",
    "Result",
    "SrDaskError",
    "__version__",
    "demo",
    "export",
    "info",
    "ingest",
    "measure_blur",
    "open_result",
    "plan",
    "run",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `sr-dask --help` need not import Dask, GDAL and numba.
    if name not in __all__:
        raise AttributeError(f"module 'sr_dask' has no attribute {name!r}")
    module = {"demo": "api.demo", "measure_blur": "api.measuring"}.get(name, "api")
    return getattr(import_module(f"sr_dask.{module}"), name)
