import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr

from sr_dask import InputError
from tests.archive.reading import names, noise, pixels, write, write_video
from tests.scenes import burst

DIMS = ("time", "band", "y", "x")


def saved(kind, frames, folder):
    """The frames (frame, 3, y, x) in one kind of container."""
    path, last = folder / f"frames.{kind}", np.moveaxis(frames, 1, -1)
    match kind:
        case "png":
            return [write(folder / f"{k}.png", frame) for k, frame in enumerate(frames)]
        case "npys":
            for k, frame in enumerate(frames):
                np.save(folder / f"{k}.npy", frame)
            return folder / "*.npy"
        case "tif":
            tifffile.imwrite(path, last, photometric="rgb")
        case "npy":
            np.save(path, last)
        case "mat":
            scipy.io.savemat(
                path, {"frames": frames.transpose(2, 3, 1, 0), "shifts": np.ones((5, 2))}
            )
        case "v73.mat":
            with h5py.File(path, "w", userblock_size=512) as file:
                file["frames"] = frames.transpose(0, 1, 3, 2)
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        case "mkv":
            write_video(path, frames)
        case "zarr":
            zarr.create_array(path, data=frames, chunks=(2, 2, 16, 7), zarr_format=2)
        case "numpy":
            return frames
        case "list":
            return list(last)
        case "dask":
            return da.from_array(frames, chunks=(3, 1, 9, 9))
        case "xarray":
            return xr.DataArray(frames, dims=DIMS).transpose("x", "band", "time", "y").chunk(time=2)
    return path


FILES = ["tif", "npy", "mat", "v73.mat", "mkv", "zarr"]


@pytest.mark.parametrize("kind", [*FILES, "png", "npys", "numpy", "list", "dask", "xarray"])
def test_every_container_gives_the_same_pixels(kind, tmp_path, read):
    frames = noise(5, 3, 22, 26)
    np.testing.assert_array_equal(pixels(read(saved(kind, frames, tmp_path))), frames)


@pytest.mark.parametrize("kind", FILES)
def test_frames_and_bands_can_be_chosen_from_any_container(kind, tmp_path, read):
    frames = noise(6, 3, 22, 26)
    stack = read(saved(kind, frames, tmp_path), frames="1:6:2", bands=[3, 1])
    np.testing.assert_array_equal(pixels(stack), frames[1:6:2, [2, 0]])
    assert names(stack) == [f"frames.{kind}#{k}" for k in (1, 3, 5)]


def test_same_pixels_give_the_same_mosaic_with_a_reference_inside_the_container(tmp_path, run):
    frames = np.clip(burst(4, (40, 44), bands=3).frames, 0, 255).astype("uint8")
    pictures, video, cube = (saved(kind, frames, tmp_path) for kind in ("png", "mkv", "zarr"))
    cases = [
        (pictures, pictures[2]),
        (video, f"{video}#2"),
        (cube, "frames.zarr#2"),
        (frames, "array#2"),
    ]
    results = [run(case, f"out{n}.zarr", reference=pin) for n, (case, pin) in enumerate(cases)]
    for result in results[1:]:
        np.testing.assert_array_equal(result.image.values, results[0].image.values)
    step = np.diff(results[1].frame_to_mosaic(2, np.array([[0.0, 0], [40, 0]])), axis=0)
    np.testing.assert_allclose(step, [[80, 0]], atol=1e-6)


def test_changed_array_is_not_mistaken_for_the_one_already_ingested(read):
    frames = noise(3, 12, 12)
    before = read(frames).fingerprint
    assert read(frames.copy()).fingerprint == before
    frames[2, 5, 5] += 1
    assert read(frames).fingerprint != before


def test_masked_array_keeps_its_mask(read):
    frames = np.ma.masked_greater(noise(3, 12, 12), 200)
    np.testing.assert_array_equal(np.isnan(pixels(read(frames))[:, 0]), frames.mask)


def test_grey_video_has_one_band(tmp_path, read):
    grey = noise(3, 1, 16, 16)
    stack = read(write_video(tmp_path / "grey.mkv", grey.repeat(3, axis=1)))
    np.testing.assert_array_equal(pixels(stack), grey)


@pytest.mark.parametrize("suffix", ["tif", "jpg", "npy", "mat", "mp4", "dng"])
@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>" * 20])
def test_file_that_is_not_what_its_name_says_is_named(suffix, content, tmp_path, read):
    (tmp_path / f"bad.{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.{suffix} cannot be read"):
        read(tmp_path / f"bad.{suffix}")


def test_pickle_in_a_npy_file_is_not_loaded(tmp_path, read):
    np.save(tmp_path / "objects.npy", np.full((3, 9, 9), None))
    with pytest.raises(InputError, match=r"objects\.npy cannot be read"):
        read(tmp_path / "objects.npy")


def test_real_videos_and_matlab_files_give_all_their_frames(data, read):
    assert pixels(read(data / "classic-sequences/text.mat")).shape == (30, 1, 57, 49)
    assert pixels(read(data / "classic-sequences/disk.avi", frames=":20")).shape == (20, 1, 57, 49)
    video = read(data / "aerial-video", frames="40::4")
    assert names(video) == ["aphill_short.ts#40", "aphill_short.ts#44"]
    assert video.frames[0].band_names == ("red", "green", "blue")


def test_raw_is_the_sensor_plane_above_black(data, read):
    rawpy = pytest.importorskip("rawpy")
    stack = read(data / "bayer/colorchart.dng")
    assert stack.frames[0].cfa == "RGGB"
    with rawpy.imread(str(data / "bayer/colorchart.dng")) as raw:
        np.testing.assert_array_equal(pixels(stack)[0, 0], raw.raw_image_visible - 2056.0)
