"""The stages of a run, and the only package that knows Dask."""
