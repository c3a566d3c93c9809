"""What commit bdcf633 stored and offered still works. `make_stores.py` made the folder with it."""

import hashlib
import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import rasterio
import xarray as xr

import sr_dask
from sr_dask.settings import Settings
from tests.released import make_stores

STORED = Path(__file__).with_name("format1")
EXPECTED = json.loads((STORED / "expected.json").read_text())
SUMMARY = json.loads((STORED / "finished.zarr/summary.json").read_text())


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "old"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_maps(result):
    np.testing.assert_allclose(make_stores.mapped(result), EXPECTED["frame_to_mosaic"], atol=1e-4)


def assert_like_the_finished(result):
    """The solver may have improved since, so no further from the ground, and not bit for bit."""
    before = sr_dask.open_result(STORED / "finished.zarr")
    assert result.transform == before.transform
    ground = make_stores.sharp_ground(np.random.default_rng(0))
    truth = cv2.resize(ground, before.image.shape[:0:-1], interpolation=cv2.INTER_AREA)
    now, then = (np.nanmean((own.image.values - truth) ** 2) for own in (result, before))
    assert now <= then < 0.1 * truth.var()
    np.testing.assert_array_equal(result.coverage, before.coverage)


def test_a_finished_result_opens_with_the_same_pixels_and_maps(old):
    result = sr_dask.open_result(old / "finished.zarr")
    for name, digest in EXPECTED["digests"].items():
        assert hashlib.sha256(getattr(result, name).values.tobytes()).hexdigest() == digest
    assert_same_maps(result)
    assert result.summary == SUMMARY
    assert result.transform.a == pytest.approx(10 / 1.5)
    assert "UTM zone 33N" in result.crs


def test_each_store_is_described(old):
    assert "108 x 96 px, scale 1.5" in sr_dask.info(old / "finished.zarr")
    assert "5, 72 x 64 px" in sr_dask.info(old / "stack.zarr")
    assert "format 1, unfinished" in sr_dask.info(old / "registered.zarr")


@pytest.mark.parametrize("layer", ["image", "uncertainty", "coverage"])
def test_a_finished_result_is_exported(old, layer):
    sr_dask.export(old / "finished.zarr", old / "out.tif", layer=layer)
    with rasterio.open(old / "out.tif") as file:
        assert hashlib.sha256(file.read().tobytes()).hexdigest() == EXPECTED["digests"][layer]
        assert file.crs.to_epsg() == 32633


def test_the_command_that_made_a_result_finds_it_done_and_changes_nothing(old, run):
    before = contents(old)
    run(old / "stack.zarr", "old/finished.zarr", config=old / "settings.toml")
    assert contents(old) == before


def test_a_run_stopped_after_registration_goes_on_from_its_stored_fields(old, run):
    (registration,) = (old / "registered.zarr/work").glob("register-*")
    before = contents(registration)
    assert any("fields" in str(path.relative_to(registration)) for path in before)
    result = run(old / "stack.zarr", "old/registered.zarr", config=old / "settings.toml")
    assert contents(registration) == before
    assert_same_maps(result)
    assert_like_the_finished(result)


def test_a_stack_keeps_its_pixels_and_is_solved_anew(old, run):
    before = contents(old / "stack.zarr")
    result = run(old / "stack.zarr", config=old / "settings.toml")
    assert contents(old / "stack.zarr") == before
    stack = xr.open_zarr(old / "stack.zarr", consolidated=False, mask_and_scale=False)
    assert hashlib.sha256(stack["pixels0"].values.tobytes()).hexdigest() == EXPECTED["stack"]
    assert_like_the_finished(result)
    assert set(SUMMARY) <= set(result.summary)
    for key in ("grid", "settings", "versions", "stage_seconds"):
        assert set(SUMMARY[key]) <= set(result.summary[key])
    assert set(SUMMARY["frames"][0]) <= set(result.summary["frames"][0])


@pytest.mark.parametrize("kind", EXPECTED["fingerprints"])
def test_unchanged_inputs_are_still_known_as_the_same(kind, client, tmp_path):
    """Otherwise a stored run would be refused as made from other inputs."""
    inputs, options = make_stores.input_kinds()[kind]
    sr_dask.ingest(inputs, tmp_path / "stack", client=client, quiet=True, **options)
    stamp = json.loads((tmp_path / "stack/zarr.json").read_text())["attributes"]["sr_dask"]
    assert stamp["fingerprints"]["ingest"] == EXPECTED["fingerprints"][kind]


def test_no_stored_record_names_a_module(old, run):
    run(old / "stack.zarr", config=old / "settings.toml")
    assert [path for path, data in contents(old.parent).items() if b"sr_dask." in data] == []


def test_every_released_name_keyword_and_flag_remains(old, client):
    before, now = EXPECTED["interface"], json.loads(json.dumps(make_stores.interface()))
    assert set(before["names"]) <= set(now["names"])
    assert set(before["result"]) <= set(now["result"])
    for name, parameters in before["parameters"].items():
        assert [p for p in parameters if p not in now["parameters"][name]] == [], name
        in_order = [p for p in parameters if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now["parameters"][name][: len(in_order)] == in_order, name
        added = [p for p in now["parameters"][name] if p not in parameters]
        assert [p for p in added if p[2] is None and "VAR" not in p[1]] == [], name
    for command, flags in before["flags"].items():
        for flag, (count, _) in flags.items():
            assert now["flags"][command][flag][0] == count, flag
    assert set(SUMMARY["settings"]) <= set(Settings.model_fields)
    forecast = sr_dask.plan(old / "stack.zarr", client=client, quiet=True)
    assert set(EXPECTED["forecast"]) <= set(vars(forecast))


def test_a_settings_file_means_what_it_meant_and_no_default_has_changed():
    now = Settings.of({"config": STORED / "settings.toml"}).model_dump(mode="json")
    assert {name: now[name] for name in SUMMARY["settings"]} == SUMMARY["settings"]
