"""Grids, windows and the maps from frames to the mosaic.

Coordinates are (x, y), with (0, 0) at the outer corner of the first pixel.
Shapes are (rows, columns).
"""
