"""Streams and channels that have stopped sending."""
