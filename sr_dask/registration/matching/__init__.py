"""What two frames share: features, candidate pairs, ties, flow and brightness samples."""
