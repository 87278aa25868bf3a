"""What the service's benchmarks share: a real broker, readings for it, and workers to read them."""
