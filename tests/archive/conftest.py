from functools import partial

import pytest

from tests.archive.reading import ingested


@pytest.fixture
def read(tmp_path_factory):
    """The stack that a run would work on."""
    return partial(ingested, tmp_path_factory.mktemp("stacks"))
