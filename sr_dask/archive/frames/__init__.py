"""What a frame is: its description, layers, masks and fill, and the limits on it."""
