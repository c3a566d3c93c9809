"""The direction of imports, as docs/architecture.md gives it."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "sr_dask"
TOP_DOWN = [
    "__main__",
    "cli",
    "__init__",
    "demonstration",
    "measuring",
    "api",
    "pipeline",
    "report",
    "mosaic",
    "archive",
    "registration",
    "reconstruction",
    "evaluation",
    "imaging",
    "chunks",
    "geometry",
    "settings",
    "stamps",
    "storage",
    "retrying",
    "records",
    "processes",
    "text",
    "errors",
    "version",
]
ARRAYS_ONLY = ("registration", "reconstruction", "imaging")


def imports(node):
    """The modules that a piece of code imports when it runs."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


@pytest.fixture(scope="module")
def edges():
    """(file, its layer, the parts of a name that it imports)"""
    return [
        (name := path.relative_to(PACKAGE), name.parts[0].removesuffix(".py"), module.split("."))
        for path in PACKAGE.rglob("*.py")
        for module in imports(ast.parse(path.read_text()))
    ]


def test_imports_point_down(edges):
    upward = [
        f"{name} imports {'.'.join(parts)}"
        for name, layer, parts in edges
        if parts[0] == "sr_dask" and TOP_DOWN.index([*parts, "__init__"][1]) < TOP_DOWN.index(layer)
    ]
    assert upward == []


def test_only_the_pipeline_knows_dask(edges):
    users = {layer for _, layer, parts in edges if parts[0] in ("dask", "distributed")}
    assert users == {"pipeline"}


def test_the_numerical_layers_touch_no_storage(edges):
    storage = {"zarr", "fsspec", "rasterio", "storage", "stamps", "chunks"}
    assert [name for name, layer, p in edges if layer in ARRAYS_ONLY and storage & set(p[:2])] == []
