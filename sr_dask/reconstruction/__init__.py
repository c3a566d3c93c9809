"""From the frames under one tile to an image. The files here are the default solver."""
