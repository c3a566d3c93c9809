import io

import numpy as np
import pytest
from PIL import Image

from sr_dask import InputError
from tests.archive.reading import noise, pixels


def encoded(**options):
    exif, held = Image.Exif(), io.BytesIO()
    exif[0x0112] = 6  # turned, so that lost EXIF would show
    Image.fromarray(noise(48, 64, 3)).save(held, "JPEG", exif=exif, **options)
    return held.getvalue()


def before(data, marker, extra, *, last=False):
    at = data.rindex(marker) if last else data.index(marker)
    return data[:at] + extra + data[at:]


def odd_scan(data):
    at = data.index(b"\xff\xda") + 11
    return data[:at] + bytes(3) + data[at + 3 :]


BLEMISHES = {
    "before a table": ({}, lambda data: before(data, b"\xff\xdb", b"\0\1\2")),
    "before the scan": ({}, lambda data: before(data, b"\xff\xda", b"junk")),
    "before the end": ({}, lambda data: before(data, b"\xff\xd9", b"junk" * 9, last=True)),
    "between scans": ({"progressive": True}, lambda d: before(d, b"\xff\xda", b"ab", last=True)),
    "at a restart": ({"restart_marker_rows": 1}, lambda data: before(data, b"\xff\xd1", bytes(20))),
    "revision": ({}, lambda data: data.replace(b"JFIF\0\1", b"JFIF\0\2")),
    "scan parameters": ({}, odd_scan),
}


@pytest.mark.parametrize("name", BLEMISHES)
def test_a_blemish_changes_no_pixel_and_hides_no_truncation(name, read, tmp_path):
    options, blemished = BLEMISHES[name]
    path, data = tmp_path / "a.jpg", encoded(**options)
    path.write_bytes(data)
    sound = pixels(read(path))
    path.write_bytes(blemished(data))
    np.testing.assert_array_equal(pixels(read(path)), sound)
    path.write_bytes(blemished(data)[:-150])
    with pytest.raises(InputError, match="truncated, damaged"):
        read(path)


def test_other_data_before_a_restart_is_damage(read, tmp_path):
    data = before(encoded(restart_marker_rows=1), b"\xff\xd1", bytes(range(40)))
    (tmp_path / "a.jpg").write_bytes(data)
    with pytest.raises(InputError, match="truncated, damaged"):
        read(tmp_path / "a.jpg")
