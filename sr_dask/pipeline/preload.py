"""Importing this module loads all that a worker needs, so that forked workers start ready."""

import gc
from importlib import import_module

gc.disable()
import_module("sr_dask.pipeline.stages")
import_module("sr_dask.pipeline.worker_setup").load_compiler()
gc.freeze()
gc.enable()
