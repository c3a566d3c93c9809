"""Arrays with a time axis: Zarr and xarray cubes, and plain arrays."""
