import pytest

from sr_dask import InputError
from sr_dask.cli import main
from sr_dask.settings import Settings

TEXT = """# été
scale = 3
local-motion = false
bands = ["B2", 3]
mask_bits = "1, 3"
dates = 2021-06-01
crs = 32633
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_file_saved_on_windows_gives_the_settings_of_the_flags(encoding, tmp_path):
    (tmp_path / "job.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    flags = {"scale": "3", "local_motion": False, "bands": "B2,3", "mask_bits": [1, 3]}
    flags |= {"dates": "2021-06-01/2021-06-01", "crs": "epsg:32633"}
    filed = Settings.of({"config": tmp_path / "job.toml"})
    assert filed.model_dump(exclude={"config"}) == Settings.of(flags).model_dump(exclude={"config"})


def test_flag_overrides_the_file_and_its_rival_there(tmp_path):
    (tmp_path / "job.toml").write_text(TEXT, "utf-8")
    settings = Settings.of({"config": tmp_path / "job.toml", "local_motion": True, "resolution": 5})
    assert (settings.local_motion, settings.resolution) == (True, 5)


def test_paths_count_from_the_file_and_names_stay_names(tmp_path):
    (tmp_path / "masks").mkdir()
    (tmp_path / "masks/1.png").touch()
    (tmp_path / "psf.npy").touch()
    text = "masks = 'masks\\*.png'\nreference = 'clip.mp4#3'\npsf = 'psf.npy'"
    (tmp_path / "job.toml").write_text(text)
    settings = Settings.of({"config": tmp_path / "job.toml"})
    assert settings.psf == f"{tmp_path}/psf.npy"
    assert (settings.masks, settings.reference) == (f"{tmp_path}/masks/*.png", "clip.mp4#3")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scael = 2", "job.toml has the unknown key scael. Did you mean scale?"),
        ("scale = 9", "job.toml, scale is 9"),
        ("[run]\nscale = 2", "has a table [run]"),
        ('masks = "C:\\masks"', "single quotes"),
        ("output = 'a.zarr'", "belongs on the command line"),
    ],
)
def test_faulty_file_gets_one_line_and_status_2(text, message, tmp_path, capsys):
    (tmp_path / "job.toml").write_text(text)
    arguments = [
        "run",
        "a.tif",
        "-o",
        str(tmp_path / "out"),
        "--config",
        str(tmp_path / "job.toml"),
    ]
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"dates": "01/02/2024"},
        {"dates": "2024-13"},
        {"frames": "5"},
        {"crs": "UTM"},
        {"clear": 0, "mask_bits": 1},
        {"scale": 2, "resolution": 5},
        {"reference": "a.tif", "crs": 4326},
    ],
)
def test_doubtful_options_are_refused_by_name(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        Settings.of(options)


def test_reversed_dates_are_refused_with_their_right_order():
    with pytest.raises(InputError, match=r"ends before it begins.*2019/2023"):
        Settings.of({"dates": "2023/2019"})
    for span in ("2020-05-10/2020-05", "2020/2020-01-01", "2020/", "/2020"):
        assert Settings.of({"dates": span}).dates == span
