"""Solvers that turn the frames under one tile into an image. Arrays in, arrays out."""
