"""Give a newly assigned partition its state, and notice when that must be done again."""
