"""The public functions. The command line is a thin layer over them."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from sr_dask.archive.inputs import find_inputs
from sr_dask.errors import InputError
from sr_dask.mosaic.description import describe_store
from sr_dask.mosaic.export import export_result
from sr_dask.mosaic.result import Result
from sr_dask.pipeline.cluster import Cluster
from sr_dask.pipeline.progress import Progress
from sr_dask.pipeline.stages import run_ingest, run_stages
from sr_dask.settings import INGEST_OPTIONS, Settings
from sr_dask.storage import Location

if TYPE_CHECKING:
    from distributed import Client

PathLike = str | os.PathLike[str]


def _listed(inputs: PathLike | Iterable[PathLike]) -> list[PathLike]:
    return [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)


def run(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    client: Client | None = None,
    **options: Any,
) -> Result | None:
    """Turn frames into one super-resolved mosaic at `output`, doing only what is not yet done.

    `options` are the flags of `sr-dask run`, with underscores: `scale=3, reference="mean"`. With no
    `client` and no `scheduler`, a local cluster is started and stopped. Returns the result, or
    None if `until` stops the run before there is one. Raises `InputError` for bad input or options.
    """
    settings = Settings.of(options)
    found = find_inputs(_listed(inputs), settings)
    with Cluster(settings, client, Progress(quiet=settings.quiet)) as cluster:
        run_stages(found, Location.of(output), settings, cluster)
    return None if settings.until else Result(output)


def ingest(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    client: Client | None = None,
    **options: Any,
) -> None:
    """Copy frames into a Zarr stack at `output`, which `run` then takes as its input."""
    settings = Settings.of(options)
    if stray := set(options) - set(INGEST_OPTIONS):
        raise InputError(f"{min(stray)} is an option of run, not of ingest.")
    found = find_inputs(_listed(inputs), settings)
    with Cluster(settings, client, Progress(quiet=settings.quiet)) as cluster:
        run_ingest(found, Location.of(output), settings, cluster)


def open_result(path: PathLike) -> Result:
    """Open a finished result. An unfinished one raises `InputError`."""
    return Result(path)


def info(path: PathLike) -> str:
    """A result or a stack, described in a few lines."""
    return describe_store(Location.of(path))


def export(result: PathLike | Result, target: PathLike, *, overwrite: bool = False) -> None:
    """Write a result's image as a Cloud Optimized GeoTIFF."""
    source = result.path if isinstance(result, Result) else result
    export_result(Location.of(source), Location.of(target), overwrite=overwrite)
