"""Rows of cells: find the header, and which columns hold the id, the time and the numbers."""
