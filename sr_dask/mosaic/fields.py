"""The stored displacement fields: (frame, 2, y, x), with a node at every multiple of their step."""

from __future__ import annotations

from sr_dask.chunks import ChunkedArray, ensure_array
from sr_dask.geometry.grid import Shape, Window
from sr_dask.geometry.mesh import Mesh
from sr_dask.registration.alignment import Fields, PlacedFrame
from sr_dask.storage.location import Location

BLOCK_PX = 1024  # of a frame to a chunk


def node_window(shape: Shape, step: int) -> Window:
    """All the nodes of a frame."""
    return Window(0, 0, -(-shape[1] // step) + 1, -(-shape[0] // step) + 1)


def create_fields(location: Location, frames: int, largest: Shape, step: int) -> None:
    shape = node_window(largest, step).shape
    chunk = [min(side, BLOCK_PX // step) for side in shape]
    ensure_array(
        location, shape=(frames, 2, *shape), chunks=(1, 2, *chunk), dtype="float32", fill_value=0
    )


def read_field(
    registration: Location, fields: Fields, index: int, frame: PlacedFrame, near: Window
) -> Mesh:
    """The part of a frame's field that maps to or from the pixels `near`."""
    whole = node_window(frame.placement.shape, fields.step)
    wanted = near.padded(int(fields.reach_px)).scaled(1 / fields.step).padded(4) & whole
    nodes = whole if wanted.is_empty else wanted
    place = registration / fields.name
    if frame.field:
        place, index = registration.parent / frame.field[0], frame.field[1]
    values = ChunkedArray.at(place).read([index], nodes)
    return Mesh(values, fields.step, (nodes.x0 * fields.step, nodes.y0 * fields.step))
