"""What the detector is given of each channel: a counter's rate, and an angle with no jump.

No I/O and no clock. The result is the same under any split of the readings into calls.
"""
