"""The finish stage: overviews, the summary and the report."""
