"""STAC: finding items, and turning them into scenes."""
