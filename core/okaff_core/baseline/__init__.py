"""What is expected of a channel: from its own past, the calendar and its operating state."""
