"""8-bit frames among deeper ones."""

import numpy as np
import pytest

from tests.archive.reading import noise, pixels, write
from tests.scenes import CRS, stated_at


@pytest.fixture(scope="module")
def land():
    return noise(2, 64, 112).astype(float)


@pytest.mark.parametrize(
    ("gain", "offset", "dtype", "is_placed"),
    [
        (257, 0, "uint16", True),
        (257, 0, "uint16", False),
        (4095 / 255, 0, "uint16", False),
        (1 / 255, 0, "float32", True),
        (1, 0, "uint16", True),
        (11, 400, "int16", True),  # reflectance, of which the bytes are a stretch
    ],
)
def test_bytes_are_read_on_the_scale_of_the_deeper_frames(
    tmp_path, read, land, gain, offset, dtype, is_placed
):
    deep = gain * land + offset
    for x, values in (
        (0, land.astype("uint8")),
        (24, land.astype("uint8")),
        (48, deep.astype(dtype)),
    ):
        place = {"crs": CRS, "transform": stated_at(x, 0)} if is_placed else {}
        write(tmp_path / f"2020010{x // 24 + 1}.tif", values[..., x : x + 64], **place)
    stack = read(tmp_path)
    np.testing.assert_allclose(pixels(stack)[0], deep[..., :64], rtol=1e-5)
    assert any("8-bit" in note for note in stack.notes) == (gain != 1)
