"""Saved partition state: the file format, where files live, and which ones to load and keep."""
