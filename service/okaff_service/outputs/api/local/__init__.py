"""Answers from this worker's own partitions."""
