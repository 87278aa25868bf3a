"""Messages that hold named items, and the shapes of those that are known."""
