"""The global adjustments, which give each frame one placement and one brightness."""
