import numpy as np

from sr_dask.geometry.grid import Grid
from sr_dask.geometry.maps import Placement
from sr_dask.registration.adjustment.photometry import Brightness
from sr_dask.registration.alignment import Alignment, PlacedFrame
from sr_dask.registration.matching.preview import Statistics
from sr_dask.storage import records


def test_a_long_record_is_written_in_parts_to_the_same_text(monkeypatch):
    statistics = Statistics(1.0, *np.ones((5, 2)))
    frame = PlacedFrame(Placement((4, 4), np.eye(3)), Brightness.neutral(2), statistics)
    links = [(k, k + 1, 9, 0.1) for k in range(6)]
    placed, notes = dict.fromkeys(range(7), frame), tuple("abcde")
    alignment = Alignment("rigid", Grid((4, 4)), None, placed, {8: "masked"}, links, notes=notes)
    whole = records.encode(alignment)
    monkeypatch.setattr(records, "MEMBERS_AT_ONCE", 3)
    assert records.encode(alignment) == whole
