"""Placing frames on the Earth, by their georeferencing or their GPS positions."""
