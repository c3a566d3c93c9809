"""From what the user names to the sources that hold frames. No image is opened."""
