"""The only package that knows Dask: the connection, tasks, workers and progress."""
