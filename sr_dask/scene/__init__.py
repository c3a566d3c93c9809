"""The canvas, the registered frames under a window of it, and loading them as views."""
