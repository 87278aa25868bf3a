"""Make the work last: commit events with offsets, save checkpoints, and begin new lineages."""
