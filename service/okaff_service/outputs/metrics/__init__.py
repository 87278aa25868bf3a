"""The metrics that are read from a worker's state at each scrape."""
