"""What a file's or a topic's readings would have raised, for `okaff detect` and the notebook."""
