"""Putting a whole draft in the place of a finished result, in a way that survives being killed.

What is to be done is written down first, and each step can be repeated. Until the last, the output
says that it is unfinished and its arrays do not open. The next run, of any kind, takes the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from sr_dask.mosaic.store import DRAFT, MEMBERS, Draft, publish, withdraw
from sr_dask.mosaic.summary import REPORT, SUMMARY
from sr_dask.storage.location import Location, for_each
from sr_dask.storage.stamps import Stamp, write_stamp

JOURNAL = "work/swap.json"


@dataclass(frozen=True)
class Swap:
    """`draft`, and what is `spent` once it is the result, are paths within the output."""

    draft: str
    stamp: Stamp
    spent: tuple[str, ...]
    has_withdrawn: bool = False


def swap_in(output: Location, swap: Swap) -> None:
    (output / JOURNAL).save(swap)
    finish_swap(output)


def is_swapping(output: Location) -> bool:
    return (output / JOURNAL).exists()


def finish_swap(output: Location) -> None:
    """Do whatever is left of a swap, if one was begun."""
    if not is_swapping(output):
        return
    swap = (output / JOURNAL).load(Swap)
    draft = output / swap.draft
    if not swap.has_withdrawn:
        write_stamp(output, replace(swap.stamp, complete=False))
        withdraw(output, but=Draft(draft).patched)
        (output / DRAFT).write((draft / DRAFT).read())
        (output / JOURNAL).save(replace(swap, has_withdrawn=True))
    if (output / DRAFT).exists():
        for name in (*MEMBERS, SUMMARY, REPORT):
            (draft / name).move(output / name)
        publish(output, swap.stamp)
    for_each(lambda path: (output / path).remove(), swap.spent, is_local=output.is_local)
    (output / JOURNAL).remove()
