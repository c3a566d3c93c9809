"""`--scale auto`."""

import pytest

from sr_dask import InputError
from sr_dask.settings import Settings
from tests.scenes import burst, pinned


def test_sharp_frames_earn_a_finer_grid(run, tmp_path):
    frames = burst(8, (56, 56))
    paths = frames.write(tmp_path)
    result = run(paths, scale="auto", **pinned(paths))
    assert (result.summary["scale"], result.summary["settings"]["scale"]) == (2, "auto")
    assert frames.gain(result) > 2


def test_frames_with_a_little_aliasing_earn_a_little(run, tmp_path):
    paths = burst(8, (56, 56), optics=0.6).write(tmp_path)
    assert run(paths, scale="auto", **pinned(paths)).image.shape == (1, 84, 84)


def test_soft_frames_stay_at_their_size_as_the_warning_offers(run, tmp_path):
    paths = burst(6, (56, 56), optics=1.5).write(tmp_path)
    (warning,) = run(paths, **pinned(paths)).summary["warnings"]
    assert "no finer detail" in warning and "--scale auto" in warning
    result = run(paths, scale="auto", overwrite=True, **pinned(paths))
    assert result.image.shape == (1, 56, 56) and not result.summary["warnings"]
    assert any(
        "--scale auto measured" in n and "took scale 1" in n for n in result.summary["notes"]
    )


def test_an_update_keeps_the_scale_and_says_how_to_choose_anew(run, tmp_path):
    paths = burst(8, (56, 56)).write(tmp_path)
    run(paths, scale="auto")
    summary = run(paths[:1], scale="auto", update=True).summary
    assert summary["scale"] == 2 and "kept the result's scale of 2" in summary["notes"][-1]
    (warning,) = summary["warnings"]
    assert "--overwrite" in warning and "--scale auto" not in warning


@pytest.mark.parametrize("optics", [0.8, 1.2])
def test_a_known_wide_blur_earns_nothing_though_its_faintest_rings_correlate(run, tmp_path, optics):
    paths = burst(12, (96, 96), optics=optics).write(tmp_path)
    summary = run(paths, scale="auto", blur=optics, **pinned(paths)).summary
    assert summary["scale"] == 1 and summary["resolution_gain"] < 1.05


def test_a_scale_is_still_a_number_and_a_wrong_one_is_refused():
    assert [Settings.of(own).scale for own in ({}, {"scale": "3"})] == [2.0, 3.0]
    for wrong in (5, "fine", float("nan")):
        with pytest.raises(InputError, match="--scale is"):
            Settings.of({"scale": wrong})
