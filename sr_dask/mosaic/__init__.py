"""The result store, its overviews and its exports."""
