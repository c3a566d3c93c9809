"""The examples in the README and the guide run, and the docs keep up with the code."""

import re
import shlex
from pathlib import Path

import pytest

import sr_dask
from sr_dask.cli import main
from sr_dask.cli.parser import build_parser
from sr_dask.cluster import runner as cluster
from sr_dask.settings import Settings, flag

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(code):
    lines = code.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("sr-dask ")]


def test_the_examples_of_the_readme_and_the_guide_run(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cluster.Cluster, "client", client)
    sr_dask.demo()
    for kind, code in blocks(ROOT / "README.md") + blocks(ROOT / "docs/guide.md"):
        if kind == "python":
            exec(code, {})
        for arguments in commands(code):
            assert main([*arguments, *["--overwrite"] * (arguments[0] == "export")]) == 0, arguments
    assert sr_dask.open_result("one.zarr").image.shape == (3, 256, 256)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for _, code in blocks(page):
        for arguments in commands(code):
            build_parser().parse_args(arguments)
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_option_is_listed_as_the_help_describes_it():
    text = (ROOT / "docs/options.md").read_text().lower()
    rows = {line.split()[1].strip("`,"): line for line in text.splitlines() if line[:5] == "| `--"}
    assert set(rows) == set(map(flag, Settings.model_fields))
    for name, field in Settings.model_fields.items():
        assert field.description.lower() in rows[flag(name)]
