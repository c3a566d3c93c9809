"""Where each frame lies and how bright it is. Arrays in, arrays out."""
