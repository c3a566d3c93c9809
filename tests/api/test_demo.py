import pytest
import zarr

import sr_dask


def test_demo_beats_bicubic_over_several_tiles(client, tmp_path, capsys):
    gain = sr_dask.demo(tmp_path, client=client)
    assert gain > 2.5
    assert f"{gain:+.2f} dB" in capsys.readouterr().out
    assert zarr.open_array(tmp_path / "result.zarr/coverage").nchunks > 3
    assert (tmp_path / "before-after.png").read_bytes().startswith(b"\x89PNG")


def test_demo_refuses_a_folder_of_the_users(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(sr_dask.InputError, match="already holds something else"):
        sr_dask.demo(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
