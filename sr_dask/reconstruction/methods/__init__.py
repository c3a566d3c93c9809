"""The methods that `--method` chooses between."""

from __future__ import annotations

from collections.abc import Callable

from sr_dask.errors import InputError
from sr_dask.reconstruction.calibration import LayerModel
from sr_dask.reconstruction.methods.map import MapMethod
from sr_dask.reconstruction.views import Method
from sr_dask.settings import Settings

METHODS: dict[str, Callable[[Settings, LayerModel], Method]] = {
    "map": MapMethod.of,
}


def find_method(name: str) -> Callable[[Settings, LayerModel], Method]:
    if name not in METHODS:
        raise InputError(f"There is no method {name}. Choose one of: {', '.join(METHODS)}.")
    return METHODS[name]
