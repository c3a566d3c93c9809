"""The surface stage: the heights under the mosaic, from a DEM or matched from the frames."""
