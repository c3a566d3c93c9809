"""From the sources' headers to the frames of a run, and their pixels in chunked Zarr."""
