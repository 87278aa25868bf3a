"""The constants that several parts of the default rule share. Each part has its own beside it.

Limits were set on real sensors, as `docs/method.md` tells. `make bench-quality` measures the effect
of a change.
"""

import math

REVIEW = 32
"""The quick tests learn, and a period ends at the latest, once in so many readings."""
LONGEST_BLOCK = 1_280
"""The kernel's sums are closed after so many readings even in an idle stream, since their weights
grow with each reading."""
MEMORY_HOURS = 300
"""The baseline rests on about so many hours, which is short enough to follow the seasons."""
ODD = 3.0
"""In spreads. A value that is farther off is odd, and moves what is learned by no more."""
HELD = 4
"""A level that so many readings in a row reach is no spike."""
ROUNDING = 1e-6
"""The share of a value that is no more than the rounding of float32."""
FAIR_SHARE = 0.03
"""Of the time. What takes less, at no regular hour, is a fault each time and never a habit."""
YOUNG = 256
"""A change that is withheld within so many first readings is put down to the stream's youth."""
WHITE = 0.4
"""The persistence of a forecast below which a channel's readings count as independent."""
MISFIRE_SPAN = 0.1
"""Times `arl`: the readings over which a false alarm of the quick tests is forgotten."""


def caution(arl: float, dim: int) -> float:
    """Multiplies the slow tests' limits. It is 1 for one channel at the default `arl`.

    With exponential tails, the level that is passed once in n tries grows as log n. Real sensors'
    tails are heavier than that, so `arl` counts twice. Below the floor, ordinary days would fire.
    """
    default = math.log(100_000)
    return max(math.log(arl) * math.log(arl * dim) / default**2, 0.7)


# The clock
GAP_STEPS = 32
"""A gap is this many times the step before it..."""
GAP_S = 60.0
"""...and longer than a batching producer pauses."""
LONGEST_GAP_S = 31 * 86_400.0
"""A longer leap is a clock that was set, and leaves no backlog to expect."""
MOST_COPIES = 16
"""More than retries make: the sender is stuck."""
MOST_LATE = 64
"""More late readings running mean that the clock was set back..."""
LONGEST_BACKLOG = 1_024
"""...unless they fall in a known gap."""
SETTLING = 8
"""For so many readings after a gap, or after its predictors have jumped, a channel settles."""
