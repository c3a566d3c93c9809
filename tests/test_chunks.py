import numpy as np
import pytest
import zarr

from sr_dask.chunks import CHECKED, COMPACT, ChunkedArray
from sr_dask.geometry.grid import Window
from sr_dask.storage.location import Location


@pytest.fixture(
    params=[
        ("uint16", (3,), 0, CHECKED),
        ("float64", (1,), 0, CHECKED),
        ("bool", (), True, CHECKED),
        ("float32", (), np.nan, COMPACT),
    ]
)
def array(request, tmp_path):
    dtype, bands, fill, codecs = request.param
    shape, chunks = (2, *bands, 11, 13), (1, *bands, 4, 5)
    return zarr.create_array(
        tmp_path, shape=shape, chunks=chunks, dtype=dtype, fill_value=fill, compressors=codecs
    )


def values_for(array, window):
    shape = (*array.shape[1:-2], *window.shape)
    return np.random.default_rng(0).integers(0, 3, shape).astype(array.dtype)


def test_windows_equal_those_that_zarr_reads(array, tmp_path):
    array[1, ..., :8, :] = values_for(array, Window(0, 0, 13, 8))
    ours = ChunkedArray.at(Location.of(tmp_path))
    for window in (Window(0, 0, 13, 11), Window(4, 3, 11, 9), Window(5, 4, 6, 5)):
        np.testing.assert_array_equal(ours.read([1], window), array[(1, ..., *window.slices)])


def test_zarr_reads_what_was_written_and_chunks_of_fill_are_not_stored(array, tmp_path):
    window, expected = Window(5, 4, 12, 11), array[:]
    values = values_for(array, window)
    values[..., :4, :5] = array.fill_value
    ChunkedArray.at(Location.of(tmp_path)).write([1], window, values)
    window.take(expected[1])[:] = values
    np.testing.assert_array_equal(array[:], expected)
    assert array.nchunks_initialized == 3
