"""Exactly once: the worker's loop, its checkpoints, and Kafka."""
