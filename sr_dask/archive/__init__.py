"""Readers for what users keep, and the Zarr frame stack."""
