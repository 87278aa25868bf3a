"""The default rule: the order in which its baselines and detectors run, and their constants."""
