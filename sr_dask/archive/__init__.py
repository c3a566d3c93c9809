"""From what users keep to a frame stack: names, sources, headers, frames, stack."""
