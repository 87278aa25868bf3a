"""For each query, how a worker answers from its own partitions and how the answers are merged."""
