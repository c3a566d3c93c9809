"""The solve stage: the plan of tiles, and the task that solves one."""
