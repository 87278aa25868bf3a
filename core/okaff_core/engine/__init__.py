"""Take batches of readings through a stopping rule, many streams at once."""
