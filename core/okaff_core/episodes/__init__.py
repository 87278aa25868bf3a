"""Open, worsen and close each stream's episode."""
