"""Frames with cameras: ties on the ground, the adjustment of both, and their fit to a DEM."""
