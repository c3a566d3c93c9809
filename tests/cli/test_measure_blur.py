import numpy as np

from sr_dask.cli import main
from sr_dask.evaluation.simulation import write_frame
from sr_dask.imaging.forward import gaussian


def test_a_dark_point_gives_its_kernel_and_nothing_is_overwritten(tmp_path, capsys):
    kernel, frame = np.outer(gaussian(0.8).taps, gaussian(0.8).taps), np.full((1, 30, 30), 200.0)
    frame[0, 7:14, 15:22] -= 500 * kernel
    command = ["measure-blur", str(write_frame(tmp_path / "dot.tif", frame)), "17", "11"]
    assert main([*command, "--kernel", str(tmp_path / "k.npy")]) == 0
    assert "point there: --blur 0.7" in capsys.readouterr().out
    np.testing.assert_allclose(np.load(tmp_path / "k.npy"), kernel, atol=1e-3)
    assert main([*command, "--kernel", str(tmp_path / "k.npy")]) == 2


def test_texture_is_not_taken_for_a_point_or_an_edge(tmp_path, capsys):
    path = write_frame(tmp_path / "rough.tif", np.random.default_rng(0).normal(size=(1, 30, 30)))
    assert main(["measure-blur", str(path), "15", "15"]) == 2
    assert "no lone point or straight edge" in capsys.readouterr().err
