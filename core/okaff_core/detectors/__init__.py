"""Evidence that a channel has left what was expected of it."""
