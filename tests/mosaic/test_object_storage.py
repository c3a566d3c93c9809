import numpy as np
import pytest
import rasterio

import sr_dask
from tests.archives import Archive
from tests.scenes import burst

pytestmark = pytest.mark.slow

SECRET = "not-a-real-secret-key"


@pytest.fixture
def s3(monkeypatch):
    """The bucket `maps` on a server of our own."""
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
    }.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    filesystem = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)
    filesystem.mkdir("maps")
    yield filesystem
    filesystem.rm("maps", recursive=True)  # moto keeps its buckets for the whole process
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def test_a_result_on_s3_can_be_replaced_and_exported(s3, client, tmp_path):
    paths, url = burst(2, (32, 36)).write(tmp_path, georeferenced=True), "s3://maps/out.zarr"
    options = {"client": client, "quiet": True, "local_motion": False, "overwrite": True}
    sr_dask.run(paths, url, scale=2, **options)
    result = sr_dask.run(paths, url, scale=1, **options)
    sr_dask.export(result, "s3://maps/out.tif")
    with rasterio.MemoryFile(s3.cat_file("maps/out.tif")) as memory, memory.open() as file:
        assert file.res == (10, 10)
        assert np.isfinite(file.read()).mean() > 0.8
        np.testing.assert_array_equal(file.read(), result.image)
    for name in ("summary.json", "report.html"):
        assert SECRET.encode() not in s3.cat_file(f"maps/out.zarr/{name}")


def test_a_result_on_s3_is_updated_in_place(s3, client, tmp_path):
    archive, url = Archive(tmp_path, (60, 120)), "s3://maps/grown.zarr"
    paths = [archive.take(f"at{x}", x, y, 48) for x, y in ((4, 4), (34, 8), (64, 8))]
    options = {"client": client, "quiet": True, "update": True, "method": "average", "tile": 64}
    before = sr_dask.run(paths[:2], url, **options).image.values
    result = sr_dask.run(paths, url, **options)
    np.testing.assert_array_equal(result.image[:, :90, :60], before[:, :90, :60])
    assert result.summary["update"]["added"] == 1 and result.image[0, 50, 200].notnull()
    assert not s3.glob("maps/grown.zarr/work/s*")
