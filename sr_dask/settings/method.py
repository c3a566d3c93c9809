"""Options that choose and tune the method."""

from __future__ import annotations

from sr_dask.settings.fields import Options, option


class MethodOptions(Options):
    method: str = option("solve", "map", "how to reconstruct", "NAME")
