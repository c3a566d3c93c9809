"""The methods that `--method` chooses between."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from sr_dask.errors import InputError
from sr_dask.reconstruction.methods.baselines import Average, Bicubic, Median, ShiftAdd
from sr_dask.reconstruction.methods.btv import Btv, FastBtv
from sr_dask.reconstruction.methods.classic import ClassicMap
from sr_dask.reconstruction.methods.cma import ConstantModulus
from sr_dask.reconstruction.methods.color import Color
from sr_dask.reconstruction.methods.dynamic import Dynamic
from sr_dask.reconstruction.methods.ibp import BackProjection
from sr_dask.reconstruction.methods.map import MapMethod
from sr_dask.reconstruction.methods.ml import MaximumLikelihood
from sr_dask.reconstruction.methods.mrf import Mrf
from sr_dask.reconstruction.problem import Problem, Sequential
from sr_dask.reconstruction.views import Method


def _map(problem: Problem) -> Method:
    if problem.settings.prior or problem.settings.loss:
        return ClassicMap.of(problem)
    settings = problem.settings
    asked = (settings.blur, settings.mtf, settings.psf, settings.noise, settings.strength)
    model = problem.model
    if settings.as_of or settings.each_date:  # ground that changes needs the second pass
        model = replace(model, is_soft=False)
    return MapMethod.of(model, keeps_lone_frame=all(value is None for value in asked))


METHODS: dict[str, Callable[[Problem], Method | Sequential]] = {
    "map": _map,
    "ml": MaximumLikelihood.of,
    "ibp": BackProjection.of,
    "btv": Btv.of,
    "btv-fast": FastBtv.of,
    "shift-add": lambda problem: ShiftAdd(problem.cfa),
    "color": Color.of,
    "dynamic": Dynamic.of,
    "cma": ConstantModulus.of,
    "mrf": Mrf.of,
    "average": lambda _: Average(),
    "median": lambda _: Median(),
    "bicubic": lambda _: Bicubic(),
}


def find_method(name: str) -> Callable[[Problem], Method | Sequential]:
    """What makes the named method. That raises `InputError` for a stack that it cannot solve."""
    if name not in METHODS:
        raise InputError(f"There is no method {name}. Choose one of: {', '.join(METHODS)}.")
    return METHODS[name]
