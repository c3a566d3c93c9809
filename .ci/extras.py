"""Installs sr-dask with each extra alone, at its lower bounds, and reads that kind of input.

    python .ci/extras.py [--latest] [EXTRA...]

Every server is on loopback, and every credential is a dummy.
"""

from __future__ import annotations

import base64
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def install_and_read(chosen: list[str], *, latest: bool) -> bool:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = {"none": []} | project["optional-dependencies"]
    del extras["dev"]
    environment, failed = os.environ | {"PYTHONPATH": "", "AWS_EC2_METADATA_DISABLED": "true"}, []

    def python(home: Path, *words: object) -> bool:
        command = [home / "bin/python", *map(str, words)]
        return subprocess.run(command, env=environment).returncode == 0

    pip = ("-m", "pip", "install", "--quiet", "--no-compile")
    with tempfile.TemporaryDirectory() as scratch:
        plain = Path(scratch) / "plain"
        subprocess.run([sys.executable, "-m", "venv", plain], check=True)
        if not python(plain, *pip, ROOT):
            return False
        for extra in chosen or extras:
            home = shutil.copytree(
                plain, Path(scratch) / extra, symlinks=True, copy_function=os.link
            )
            pins = [own if latest else own.replace(">=", "==") for own in extras[extra]]
            works = python(home, *pip, f"sr-dask[{extra}]" if pins else "sr-dask", *pins)
            works = works and python(home, __file__, "--read", extra)
            print(f"{extra} ({', '.join(pins)}): {'reads' if works else 'FAILS'}", flush=True)
            failed += [extra] * (not works)
            shutil.rmtree(home)
    return not failed


def read(extra: str, folder: Path) -> None:
    import numpy as np

    import sr_dask  # the installed one, before the checkout is on the path for its test helpers

    assert not Path(sr_dask.__file__).is_relative_to(ROOT)
    sys.path.append(str(ROOT))
    from tests.archive.reading import ingested, noise, pixels
    from tests.servers import serving

    frames = noise(2, 3, 24, 32)
    with serving(folder) as server:
        named, expected, options = _input(extra, frames, server)
        np.testing.assert_array_equal(pixels(ingested(folder, named, **options)), expected)


def _input(extra: str, frames: Any, server: Any) -> tuple[Any, Any, dict[str, str]]:
    """What to name, the pixels that it holds, and the options to read it with."""
    import fsspec
    import tifffile

    from tests.archive.items import item
    from tests.archive.reading import PLACED, write, write_video

    folder, url, configured = server.folder, server.url, fsspec.config.conf
    file = write(folder / "bucket/a.tif", frames[0], **PLACED)
    match extra:
        case "none":
            return f"{url}/bucket/a.tif", frames[:1], {}
        case "s3":
            configured["s3"] = {"key": "dummy", "secret": "dummy", "endpoint_url": url}
            return "s3://bucket/a.tif", frames[:1], {}
        case "azure":
            key = base64.b64encode(b"dummy").decode()
            login = f"AccountName=me;AccountKey={key};BlobEndpoint={url}"
            configured["abfs"] = configured["abfss"] = {"connection_string": login}
            return "abfss://bucket@me.dfs.core.windows.net/a.tif", frames[:1], {}
        case "gcs":
            configured["gs"] = {"token": "anon", "endpoint_url": url}
            about = {"name": "a.tif", "bucket": "bucket", "size": file.stat().st_size}
            server.documents["/storage/v1/b/bucket/o/a.tif"] = about
            server.documents["/storage/v1/b/bucket/o"] = {"kind": "storage#objects"}
            write(folder / "download/storage/v1/b/bucket/o/a.tif", frames[0], **PLACED)
            return "gs://bucket/a.tif", frames[:1], {}
        case "stac":
            import planetary_computer

            assert planetary_computer.sign(url) == url
            days = [f"2024-01-0{n}" for n in (1, 2, 3)]
            server.items = [item(folder, day, day, {"a": frames[0]}, url=url) for day in days]
            return f"{url}/stac", frames[[0, 0, 0]], {"aoi": "14,45,16,46", "dates": "2024/"}
        case "video":
            return write_video(folder / "a.mkv", frames), frames, {}
        case "raw":
            plane = frames[0, 0].astype("uint16")
            bayer = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
            tags = [*bayer, (50706, "B", 4, (1, 4, 0, 0))]
            tifffile.imwrite(folder / "a.dng", plane, photometric="cfa", extratags=tags)
            return folder / "a.dng", plane[None, None], {}
        case "mat":
            import h5py

            with h5py.File(folder / "a.mat", "w", userblock_size=512) as held:
                held["frames"] = frames.transpose(0, 1, 3, 2)
            with (folder / "a.mat").open("r+b") as start:
                start.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
            return folder / "a.mat", frames, {}
    raise SystemExit(f"There is no check for the extra {extra}.")


if __name__ == "__main__":
    words = sys.argv[1:]
    if words[:1] == ["--read"]:
        with tempfile.TemporaryDirectory() as place:
            read(words[1], Path(place))
    else:
        names = [word for word in words if word != "--latest"]
        sys.exit(not install_and_read(names, latest="--latest" in words))
