"""Simulated stacks with a known answer, and measures of quality."""
