"""A whole run, stage by stage. Each stage first looks for what an earlier run left."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from sr_dask.archive.demosaiced import in_colour
from sr_dask.archive.inputs import Inputs
from sr_dask.archive.stack import Stack, replace_stack
from sr_dask.errors import InputError
from sr_dask.mosaic.store import create_arrays
from sr_dask.pipeline.calibrate import calibrate, rough_calibration
from sr_dask.pipeline.cluster import Cluster
from sr_dask.pipeline.finish import finish, summarise
from sr_dask.pipeline.ingest import ingest
from sr_dask.pipeline.lease import leased
from sr_dask.pipeline.plan import Plan, plan_layers, plan_tiles
from sr_dask.pipeline.register import register
from sr_dask.pipeline.solve import TILE_SIZE, solve_tiles
from sr_dask.pipeline.workspace import Workspace, check_output, removed_if_refused
from sr_dask.reconstruction.calibration import Calibration
from sr_dask.reconstruction.methods import find_method
from sr_dask.registration.alignment import Alignment
from sr_dask.settings import Settings
from sr_dask.storage import Location

MOST_WARNINGS_SHOWN = 12


def run_stages(inputs: Inputs, output: Location, settings: Settings, cluster: Cluster) -> None:
    find_method(settings.method)
    workspace = Workspace.at(output, inputs, settings)
    if workspace.is_finished:
        cluster.progress.say(f"{output} is already done.")
        return
    refusal = removed_if_refused(output, is_new=workspace.before is None, existed=output.exists())
    workspace.open()
    with leased(output, cluster.progress) as cluster.guard:
        workspace = Workspace.at(output, inputs, settings)  # another run may just have ended
        if not workspace.is_finished:
            _run(inputs, workspace, settings, cluster, refusal)
            if settings.until:
                cluster.progress.say(f"Stopped after {settings.until}. Leave out --until to go on.")


def _run(
    inputs: Inputs,
    workspace: Workspace,
    settings: Settings,
    cluster: Cluster,
    refusal: AbstractContextManager[None],
) -> None:
    seconds: dict[str, float] = {}

    @contextmanager
    def stage(name: str) -> Iterator[Location]:
        started = time.monotonic()
        yield workspace.folder(name)
        seconds[name] = time.monotonic() - started

    # A later refusal, of --bounds for one, keeps the registration for the corrected command.
    with refusal:
        with stage("ingest") as work:
            stack = in_colour(ingest(inputs, work, cluster), settings.cfa)
        if settings.until == "ingest":
            return
        with stage("register") as registration:
            alignment = register(stack, settings, registration, cluster)
    if settings.method != "map":  # a method that refuses these frames should do so at once
        plan_layers(stack, alignment, rough_calibration(stack, alignment), settings, registration)
    with stage("calibrate") as work:
        calibration = calibrate(stack, alignment, settings, registration, work, cluster)
    if settings.until == "register":
        return
    with stage("solve") as work:
        plan = _drafted(stack, alignment, calibration, settings, workspace, cluster)
        tiles = solve_tiles(plan, workspace.draft, work, cluster)
    if settings.bounds and not any(tile.seen for tile in tiles):
        workspace.abandon_solve()
        raise InputError("No frame has a usable pixel within --bounds. Choose another region.")
    summary = summarise(stack, alignment, calibration, plan, tiles, settings, workspace, seconds)
    finish(summary, alignment, plan, workspace, cluster)
    for warning in summary.warnings[:MOST_WARNINGS_SHOWN]:
        cluster.progress.say(f"warning: {warning}")
    if (more := len(summary.warnings) - MOST_WARNINGS_SHOWN) > 0:
        cluster.progress.say(f"warning: {more} more are in {workspace.output}/summary.json")


def _drafted(
    stack: Stack,
    alignment: Alignment,
    calibration: Calibration,
    settings: Settings,
    workspace: Workspace,
    cluster: Cluster,
) -> Plan:
    """The plan, with the result's arrays ready for its tiles."""
    kept_size = workspace.folder("solve") / TILE_SIZE
    if kept_size.exists():
        settings = settings.model_copy(update={"tile": kept_size.load(int)})
    memory = None if settings.tile else cluster.memory_per_thread()
    registration = workspace.folder("register")
    plan = plan_tiles(
        stack, alignment, calibration, settings, registration, memory_per_thread=memory
    )
    if workspace.begin_solve():
        names = stack.frames[0].band_names
        create_arrays(workspace.draft, plan.grid, names, plan.tile_size, plan.moments)
        kept_size.save(plan.tile_size)
    return plan


def run_ingest(inputs: Inputs, output: Location, settings: Settings, cluster: Cluster) -> None:
    """Write a stack of its own at `output`."""
    if inputs.stack is not None:
        raise InputError(f"{inputs.paths[0]} needs no ingest. Give it to sr-dask run as it is.")
    before = check_output(output, inputs.paths, "stack")
    is_other = before is not None and before.fingerprints["ingest"] != inputs.fingerprint
    if is_other and not settings.overwrite:
        raise InputError(
            f"{output} holds a stack of other inputs. "
            "Pass --overwrite to replace it, or choose another output."
        )
    existed = output.exists()
    with leased(output, cluster.progress) as cluster.guard:
        if not is_other:
            with removed_if_refused(output, is_new=before is None, existed=existed):
                ingest(inputs, output, cluster)
            return
        # The old stack may be the only copy of its frames: keep it until the new one is whole.
        draft = output / f"draft-{inputs.fingerprint}"
        with removed_if_refused(draft, is_new=True):
            ingest(inputs, draft, cluster)
        replace_stack(output, draft)
