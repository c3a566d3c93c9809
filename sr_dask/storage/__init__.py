"""Places on disk or in object storage, and the retries, records, stamps and text kept there."""
