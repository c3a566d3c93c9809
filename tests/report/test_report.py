import base64
import functools
import html
import http.server
import itertools
import json
import os
import re
import shutil
import subprocess
import threading
from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

import sr_dask
from sr_dask.geometry.grid import Grid, Window
from sr_dask.geometry.maps import Placement
from sr_dask.geometry.transforms import zoom
from sr_dask.mosaic.result import load_summary
from sr_dask.mosaic.summary import FrameFate
from sr_dask.registration.alignment import Alignment
from sr_dask.report.page import render
from sr_dask.report.pictures import MAP_PX, draw_crop, draw_maps
from sr_dask.storage.location import Location
from tests.scenes import burst, pinned

MARKUP = "<img src=x onerror=\"document.title='ran'\"> é&amp;.tif"
BROWSER_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
# Opens the report, moves its slider, and writes down what a reader would see.
READER = """<!doctype html><meta charset=utf-8><pre></pre><script>
function read(frame) {
  const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
  const clip = () => frame.contentWindow.getComputedStyle(all('.before')[0]).clipPath;
  const clips = [clip()], slider = all('.slider input')[0];
  slider.value = 20;
  slider.dispatchEvent(new Event('input', {bubbles: true}));
  document.querySelector('pre').textContent = JSON.stringify({
    title: page.title,
    clips: [...clips, clip()],
    widths: all('img').map(image => image.naturalWidth),
    names: all('#frames td:nth-child(2)').map(cell => cell.textContent),
    footprints: all('.footprint').map(path => path.getBBox().width),
    links: all('.links')[0].getTotalLength(),
    warnings: all('#warnings li').map(item => item.textContent),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
}
</script><iframe src=report.html width=400 onload=read(this)></iframe>"""


@pytest.fixture(scope="module")
def made(client, tmp_path_factory):
    """A burst whose last frame is blank and has markup for a name, and its result."""
    folder, scene = tmp_path_factory.mktemp("report"), burst(6, (40, 44))
    scene.frames[-1][:] = np.nan
    paths = scene.write(folder / "frames")
    paths[-1] = paths[-1].rename(paths[-1].with_name(MARKUP))
    sr_dask.run(paths, folder / "out.zarr", client=client, quiet=True, **pinned(paths))
    return scene, folder / "out.zarr"


def test_the_report_works_in_a_browser_and_needs_nothing_else(made, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not on PATH")
    shutil.copy(made[1] / "report.html", tmp_path)
    (tmp_path / "reader.html").write_text(READER)
    asked = set()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.add(self.path)

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/reader.html"
        words = [browser, *BROWSER_FLAGS, f"--user-data-dir={tmp_path}/profile", "--dump-dom", url]
        try:
            dom = subprocess.run(words, capture_output=True, check=True, timeout=180).stdout
        finally:
            server.shutdown()
    seen = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom.decode())[1]))
    assert asked - {"/favicon.ico"} == {"/reader.html", "/report.html"}
    assert seen["title"] == "sr-dask report"
    assert [re.search(r"\d+%", clip)[0] for clip in seen["clips"]] == ["50%", "80%"]
    assert len(seen["widths"]) >= 4
    assert set(seen["widths"]) == {88}
    assert seen["names"][-1] == MARKUP
    assert any(MARKUP in warning and "--masks" in warning for warning in seen["warnings"])
    assert len(seen["footprints"]) == 5
    assert min(seen["footprints"]) > 800
    assert seen["links"] > 0
    assert seen["overflow"] == 0


def test_before_is_the_named_frame_by_bicubic_and_after_is_the_result(made):
    scene, output = made
    page = (output / "report.html").read_text("utf-8")
    assert "Before: frame0.tif" in page
    frame = Image.fromarray(scene.frames[0][0].astype("float32"))
    enlarged = np.array(frame.resize((88, 80), Image.Resampling.BICUBIC))[None]
    expected = {"before": enlarged, "after": sr_dask.open_result(output).image}
    for side, values in expected.items():
        data = base64.b64decode(re.search(f'class="{side}" src="[^,]*,([^"]*)', page)[1])
        shown = cv2.imdecode(np.frombuffer(data, "uint8"), cv2.IMREAD_GRAYSCALE)
        low, high = np.percentile(expected["after"], [0.5, 99.5])
        wanted = ((np.asarray(values)[0] - low) / (high - low) * 255).clip(0, 255)
        assert abs(shown - wanted)[4:-4, 4:-4].mean() < 1


def test_the_reports_size_is_bounded(made):
    output, count, rng = Location.of(made[1]), 20_000, np.random.default_rng(0)
    summary = load_summary(output)
    alignment = (output / summary.registration / "alignment.json").load(Alignment)
    frames = [replace(summary.frames[0], name=f"{k:0250}") for k in range(count)]
    frames[12_345] = FrameFate("lost.tif", "", False, "it is blank")
    placed = {
        k: replace(alignment.placed[0], placement=Placement((40, 44), zoom(1, corner)))
        for k, corner in enumerate(rng.uniform(0, 50_000, (count, 2)))
    }
    links = [(k, (k + n) % count, 9, 0.1) for k in range(count) for n in (1, 2, 3)]
    grid = Grid((128 * MAP_PX, 128 * MAP_PX))
    noise = rng.uniform(0, 1, (3, MAP_PX, MAP_PX)).astype("float32")  # compresses worst
    maps = draw_maps(noise, noise, (noise[0] * 99).astype("uint16") + 1, 128, grid.window)
    crops = [draw_crop(*[Window.of(w.shape).take(noise)] * 2, w, 0) for w in maps.spots]
    page = render(
        replace(
            summary, grid=grid, frames=frames, warnings=("w" * 5000,) * count, resolution_gain=1.5
        ),
        replace(alignment, placed=placed, links=links),
        maps,
        crops,
    )
    assert len(page) < 5e6
    assert len(crops) == 3
    for fact in (b"lost.tif", b"1.50 times", b'id="uncertainty"', b"19970 more"):
        assert fact in page


def test_crops_lie_on_detail_that_was_seen():
    image = np.full((1, 300, 900), 5, "float32")
    image[:, 100:200, 700:800] = np.random.default_rng(0).uniform(0, 9, (100, 100))
    image[..., :450] = np.nan
    spots = draw_maps(image, image, np.isfinite(image[0]) * 3, 2, Window(0, 0, 1800, 600)).spots
    assert spots[0] & Window(1400, 200, 1600, 400) == spots[0]
    assert min(spot.x0 for spot in spots) >= 890
    assert all((a & b).is_empty for a, b in itertools.combinations(spots, 2))
