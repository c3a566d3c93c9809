"""Readers, a file a format. Each is a `sr_dask.archive.frames.Source`."""
