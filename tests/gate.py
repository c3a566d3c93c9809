"""A `dask worker --preload` that stops after a chosen task, so that a test can kill just there.

The worker waits for as long as the file that GATE names holds a pattern of that task's marker.
"""

import os
import time
from fnmatch import fnmatch
from pathlib import Path

from sr_dask.cluster.tasks import Batch


def dask_setup(worker):
    gate, run = Path(os.environ["GATE"]), Batch.__call__

    def gated(batch):
        records = run(batch)
        while fnmatch(batch.marker.url, gate.read_text()):
            time.sleep(0.02)
        return records

    Batch.__call__ = gated
