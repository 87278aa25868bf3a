"""Give a newly assigned partition its state."""
