"""The protocol that keeps state, offsets and published events in step.

Start at `worker.py`. Its loop goes through `restoring/`, `processing/` and `committing/`, which all
work on the `OwnedPartition` of `partition.py`. Kafka is reached only through `ports.py`.
"""
