"""The scripts that no other test runs must at least find what they import."""

import runpy
from pathlib import Path

import pytest


@pytest.mark.parametrize("name", ["compile_kernels.py", "hosts.py"])
def test_a_script_loads_with_the_declared_dependencies(name):
    assert callable(runpy.run_path(str(Path(__file__).parents[2] / "deploy" / name))["main"])
