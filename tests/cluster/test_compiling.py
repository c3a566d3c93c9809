"""Workers share the wait for numba, and the user hears of it."""

import os
import subprocess
import sys
from types import SimpleNamespace

from numba import njit

from sr_dask.cluster.compiling import NOTICE, share_compiling
from sr_dask.cluster.runner import Cluster
from sr_dask.settings import Settings

RACE = """
import multiprocessing
import numpy as np
from sr_dask.cluster.compiling import share_compiling
from sr_dask.imaging.sampling import look_up

def work():
    share_compiling()
    together.wait()
    look_up(np.ones((2, 2), bool), np.ones((2, 1, 1), np.float32))
    print(len(look_up.stats.cache_misses), flush=True)

context = multiprocessing.get_context("fork")
together = context.Barrier(2)
for _ in range(2):
    context.Process(target=work).start()
"""


def test_two_processes_that_start_together_compile_a_kernel_once(tmp_path):
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "TMPDIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", RACE], env=cold, capture_output=True, text=True)
    assert sorted(done.stdout.replace("\n", "")) == ["0", "1"], done.stderr


def test_the_user_hears_once_that_our_kernels_are_being_compiled(client, monkeypatch):
    def compile_in(module):
        def kernel():
            return 1

        share_compiling()
        kernel.__module__ = module
        return njit(kernel)()

    monkeypatch.setattr("sr_dask.cluster.compiling.TELL_EVERY_S", 0)
    said = []
    with Cluster(Settings(), client, SimpleNamespace(say=said.append)) as cluster:
        for module, expected in ("numpy", []), *[("sr_dask.errors", [NOTICE])] * 2:
            cluster.client.submit(compile_in, module, pure=False).result()
            assert said == expected
