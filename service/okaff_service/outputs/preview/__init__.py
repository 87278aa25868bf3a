"""What a file's readings would have raised, for `okaff detect` and the notebook."""
