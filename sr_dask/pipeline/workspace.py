"""The output store as a run's workspace: whose it is, and where each stage keeps its work.

A stage works in `work/<stage>-<fingerprint>`. So a run with other settings disturbs nothing of a
finished result until its own is whole, and finds the stages that still hold.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from sr_dask.archive.discovery.inputs import Inputs
from sr_dask.archive.orientation.poses import crs_file
from sr_dask.errors import InputError
from sr_dask.mosaic.export import EXPORT_SUFFIXES
from sr_dask.mosaic.store import DRAFT, MEMBERS, publish, withdraw
from sr_dask.mosaic.summary import REPORT, SUMMARY
from sr_dask.settings import STAGES, Settings, flag
from sr_dask.settings.area import read_aoi
from sr_dask.settings.psf_file import read_psf
from sr_dask.storage.location import Location, reaching
from sr_dask.storage.records import fingerprint
from sr_dask.storage.stamps import Stamp, read_stamp, write_group, write_stamp
from sr_dask.storage.text import some_of

# Raise one when its stage comes to give other values. A run that an older release began then
# does that stage anew, as its tiles would not meet those of today.
REVISIONS = {"calibrate": "-2", "solve": "-2"}
# Left by a run that was killed as it began.
TORN_STAMP = re.compile(r"(zarr|lease)\.json\.[0-9a-f]{32}\.partial|lease\.json")


def check_output(output: Location, inputs: Sequence[str], kind: str) -> Stamp | None:
    """The stamp of our own store of this kind at `output`, or None if the place is free."""
    for path in inputs:
        if f"{path}/".startswith(f"{output.url}/") or output.url.startswith(f"{path}/"):
            raise InputError(
                f"The output {output} overlaps the input {path}. Choose another output."
            )
    stamp = read_stamp(output)
    if stamp is None and output.suffix in EXPORT_SUFFIXES:
        raise InputError(
            f"The output {output} would be a Zarr folder. Give it a name that ends in .zarr. "
            f"sr-dask export then makes a {output.suffix} file of a result."
        )
    if stamp is None:
        leftovers = [name for name in output.children() if not TORN_STAMP.fullmatch(name)]
        if output.is_file() or leftovers:
            raise InputError(
                f"{output} already holds something that sr-dask did not write, and not even "
                "--overwrite replaces that. Choose another output."
            )
    elif stamp.kind != kind:
        raise InputError(f"{output} holds a {stamp.kind}, not a {kind}. Choose another output.")
    return stamp


@contextmanager
def removed_if_refused(output: Location, *, is_new: bool, existed: bool = False) -> Iterator[None]:
    """Bad input leaves no half-made store to stand in the way of the corrected command."""
    try:
        yield
    except InputError:
        if is_new:
            for place in [output / name for name in output.children()] if existed else [output]:
                place.remove()
        raise


def _placing_states(settings: Settings) -> list[list[str]]:
    """What changes when a DEM, a file of cameras or of control, or a basemap does."""
    states = []
    for place in map(Location.of, settings.placing_files):
        with reaching(place):
            if not place.exists():
                raise InputError(f"{place} does not exist. Check the path.")
            states.append(place.state())
    if settings.cameras and (sidecar := crs_file(Location.of(settings.cameras))):
        states.append(sidecar.state())
    return states


def _difference(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    changes = [
        f"its {flag(name)} is {before.get(name, 'the default')}"
        for name in {**before, **now}
        if before.get(name) != now.get(name)
    ]
    return f"other settings ({some_of(changes)})" if changes else "other inputs"


@dataclass(frozen=True)
class Workspace:
    """`before` is the stamp that the run found. `areas` marks the stages of cut frames."""

    output: Location
    fingerprints: dict[str, str]
    options: dict[str, Any]
    before: Stamp | None
    areas: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def at(cls, output: Location, inputs: Inputs, settings: Settings) -> Workspace:
        """Check that this run may write at `output`. Nothing is written yet."""
        before = check_output(output, inputs.paths, "result")
        options: dict[str, Any] = {}
        fingerprints, last = {}, inputs.fingerprint
        for stage in STAGES:
            own = settings.shaping(stage)
            kernel = read_psf(settings.psf).tolist() if settings.psf and "psf" in own else None
            outline = [read_aoi(settings.aoi)] if settings.aoi and "aoi" in own else []
            files = _placing_states(settings) if stage == "register" else []
            fingerprints[stage] = last = fingerprint(last, own, kernel, *outline, *files)
            options |= own
        if before and "solve" in before.fingerprints and not settings.overwrite:
            for stage in STAGES[: STAGES.index(settings.until or "solve") + 1]:
                if before.fingerprints[stage] != fingerprints[stage]:
                    cause = _difference(before.options, options)
                    raise InputError(
                        f"{output} holds a result made with {cause}. "
                        "Pass --overwrite to replace it, or choose another output."
                    )
        return cls(output, fingerprints, options, before)

    @property
    def is_finished(self) -> bool:
        return self.before is not None and self.before.complete and self._is_solving

    @property
    def _is_solving(self) -> bool:
        return self.before is not None and self.before.fingerprints == self.fingerprints

    def for_area(self, key: str, first_stage: str) -> Workspace:
        """The same, with folders of that area's own from `first_stage` on."""
        return replace(self, areas=dict.fromkeys(STAGES[STAGES.index(first_stage) :], f"-{key}"))

    def folder_name(self, stage: str) -> str:
        marks = REVISIONS.get(stage, "") + self.areas.get(stage, "")
        return f"work/{stage}-{self.fingerprints[stage]}{marks}"

    def folder(self, stage: str) -> Location:
        return self.output / self.folder_name(stage)

    def open(self) -> None:
        if self.before is None:
            try:
                write_stamp(self.output, Stamp("result"))
            except (
                PermissionError,
                NotADirectoryError,
                FileExistsError,
                FileNotFoundError,
            ) as error:
                raise InputError(
                    f"{self.output} cannot be written: {error.strerror or error}."
                ) from None
        write_group(self.output / "work", {})

    @property
    def _is_replacing(self) -> bool:
        return self.before is not None and self.before.complete

    @property
    def draft(self) -> Location:
        """Where the new result is made: in place, unless a finished one lies there."""
        return self.folder("solve") / "draft" if self._is_replacing else self.output

    def begin_solve(self) -> bool:
        """Give up any other unfinished result. Returns whether the arrays are still to be made."""
        is_ours = self._is_solving or self._is_replacing
        if is_ours and (self.folder("solve") / "solved").exists() and (self.draft / DRAFT).exists():
            return False
        self.folder("solve").remove()
        if self._is_replacing:
            write_group(self.draft, {})
        else:
            self._clear()
        return True

    def abandon_solve(self) -> None:
        """Leave nothing that would stand in the way of other settings."""
        self.folder("solve").remove()
        if not self._is_replacing:
            write_stamp(self.output, Stamp("result"))

    def complete(self) -> None:
        """Make the draft the result."""
        if self._is_replacing:
            # Half a move cannot be resumed, so a run that is killed from here on solves again.
            (self.folder("solve") / "solved").remove()
            self._clear()
            for name in (*MEMBERS, SUMMARY, REPORT, DRAFT):
                if (self.draft / name).exists():
                    (self.draft / name).move(self.output / name)
        publish(self.output, Stamp("result", True, self.fingerprints, self.options))
        self.folder("solve").remove()

    def _clear(self) -> None:
        write_stamp(self.output, Stamp("result", False, self.fingerprints, self.options))
        withdraw(self.output)
        for name in (SUMMARY, REPORT, DRAFT):
            (self.output / name).remove()
        current = {self.folder(stage).name for stage in STAGES}
        for name in (self.output / "work").children():
            if name.partition("-")[0] in STAGES and name not in current:
                (self.output / "work" / name).remove()
