"""Random streams and variates on lanes, and the truncated normal."""
