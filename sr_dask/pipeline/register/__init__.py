"""The register stage: its tasks on the cluster, and the order in which they run."""
