"""Answers and commands for the whole consumer group, which involve the other workers."""
