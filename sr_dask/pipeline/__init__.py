"""A run, stage by stage, and the workspace in which each stage keeps its work."""
