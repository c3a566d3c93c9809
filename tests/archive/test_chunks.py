import numpy as np
import pytest
import zarr

from sr_dask.archive.chunks import CODECS, ChunkReader
from sr_dask.geometry.grid import Window
from sr_dask.storage import Location


@pytest.mark.parametrize(
    ("dtype", "bands", "fill"), [("uint16", (3,), 0), ("float64", (1,), 0), ("bool", (), True)]
)
def test_windows_equal_those_that_zarr_reads(tmp_path, dtype, bands, fill):
    array = zarr.create_array(
        tmp_path,
        shape=(2, *bands, 11, 13),
        chunks=(1, *bands, 4, 5),
        dtype=dtype,
        fill_value=fill,
        compressors=CODECS,
    )
    array[1, ..., :8, :] = np.random.default_rng(0).integers(0, 3, (*bands, 8, 13)).astype(dtype)
    reader = ChunkReader.at(Location.of(tmp_path))
    for window in (Window(0, 0, 13, 11), Window(4, 3, 11, 9), Window(5, 4, 6, 5)):
        np.testing.assert_array_equal(reader.read(1, window), array[(1, ..., *window.slices)])
