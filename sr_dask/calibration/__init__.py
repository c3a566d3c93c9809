"""Noise, blur and prior strength, measured from the frames. Arrays in, numbers out."""
