import logging
import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import sr_dask
from sr_dask.storage import retrying
from tests.servers import serving

BESIDE = Path(__file__).resolve().parents[2] / "shared" / "data"
DATA = Path(os.environ.get("SR_DASK_DATA") or BESIDE).expanduser().resolve()


@pytest.fixture(scope="session")
def data():
    """The folder of real imagery."""
    if not DATA.is_dir():
        pytest.skip(f"there is no real imagery in {DATA}. Name its folder in SR_DASK_DATA")
    return DATA


@pytest.fixture(scope="session")
def client():
    """A cluster of one thread in this process, which spares each test a start-up."""
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A server of `tmp_path / "www"`, after whose failures nobody pauses."""
    monkeypatch.setattr(retrying, "PAUSES_S", (0, 0, 0, 0))
    with serving(tmp_path / "www") as server:
        yield server


@pytest.fixture
def run(client, tmp_path):
    """`sr_dask.run` on the shared cluster, into `tmp_path / name`."""

    def run(inputs, name="out.zarr", **options):
        return sr_dask.run(inputs, tmp_path / name, client=client, quiet=True, **options)

    return run
