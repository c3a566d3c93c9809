"""Options for reading the frames."""

from __future__ import annotations

from sr_dask.settings.fields import Options, PathText, option


class ReadingOptions(Options):
    masks: PathText | None = option(
        "ingest", None, "mask files, paired with the frames in natural sort order", "GLOB"
    )
