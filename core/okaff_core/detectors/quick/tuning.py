"""The quick tests' statistical constants, each with its reason.

Sizes are in standard deviations and spans in readings, unless a note says otherwise.
"""

from typing import NamedTuple

# Learning

MEMORY = 1_000
"""Readings that the estimates of normal behaviour rest on."""
RIPE = 16
"""New values that a sparse channel waits for, so that it sees a change before it learns it."""
LEAST_SAMPLE = 5
"""Values that it takes to tell a wild one, and to be tested."""
REFIT_AGES = (0, 32, 64, 96, 160)
"""While the history reaches back to the start, a fit to it beats the running sums. The last fit
leaves out the first readings, in which a change may still have been settling."""
PUT_OFF_SCORE = 0.4
"""A change that is under way must not become the new normal before it is seen."""
LAG_ODDS = 250
"""Sets how plainly a forecast must trail its channel to keep the reviews frequent."""
STEP_ERRORS = 30
"""A step that is worth an alarm raises one before its errors add up to this."""
STALE = 256
"""Fewer unreviewed readings add little to a forecast's lag, so a drift that fires then is news."""
REGULAR = 0.75
"""The share of readings that a channel must be in, since the kernel skips any that lack it."""
CLIP = 3.0
"""Beyond this a value is only "extreme", so a spike weighs little."""

# The forecast

TRACKER_RATES = (1.0, 0.1, 0.025)
"""The last value and two moving averages, for a walk under no, some and much noise."""
TRACKER_OPENINGS = (3, 7, 32)
"""Each tracker starts at a median of about as many readings as it remembers."""
GATE_DOUBT = 8
"""The noise of n values may be well short of the truth, so the gate widens by this over n."""
ERROR_CODE = 100
"""In gates. A value this far off, such as -9999, is no measurement unless it lasts."""
INHERITED_WEIGHT = 100
"""The most readings that the time before a change counts for, so that new ones can outvote it."""
PROVEN_STEADY, STEADY_PERSISTENCE, STEADY_CEILING = 300, 0.4, 0.15
"""After so many values with less than this persistence, the last value's weight may not grow
past the ceiling: following a new drift would hide a change."""
WANDERING = 0.99
"""A persistence of 1, but for rounding."""
RESTLESS, MOST_RESTLESS = 1.4, 4
"""One gradual change may be a fault, but two close together show a channel that wanders."""
RESTLESS_SPAN = 600
"""How long a lone gradual change is remembered."""

# The choice of forecast, in units of twice the negative log-likelihood

WEIGHT_PRICE, TRAIL_PRICE = 3, 12
"""For each weight used, and for the log of the readings by which a forecast trails a ramp."""
LEAN = 4
"""About one and a half standard errors toward the livelier forecast, whose errors cost less."""
SETTLING_PROOF, SETTLING_CREDIT = 24, 5
"""A short random walk often looks as if it returned to a mean, so that needs clear proof: the
first times the persistence, less the second."""
SLOW_PROOF = 8
"""The slow average looks much like a mean, so it must win clearly."""
NEARLY_BEST = 3
"""White noise this close to the best fit is taken for white."""

# The CUSUMs. These were set on simulated noise, to put the realised interval between false alarms
# near twice the request for Gaussian readings and above half of it for awkward ones.


class CusumTest(NamedTuple):
    name: str
    caution: float
    """How far a small sample can understate the mean of exp(score). Its effect falls as 1/n."""
    slack: float
    """Taken from every score, for the slow errors that no sample size removes."""


CHANNEL_CUSUMS = (
    CusumTest("level_up", caution=2.5, slack=0.05),
    CusumTest("level_down", caution=2.5, slack=0.05),
    CusumTest("spread_up", caution=4.0, slack=0.0),
    CusumTest("spread_down", caution=2.0, slack=0.0),
)
KERNEL_CUSUMS = (
    CusumTest("cost_up", caution=6.0, slack=0.02),
    CusumTest("cost_down", caution=6.0, slack=0.02),
    CusumTest("kernel_shape", caution=2.5, slack=0.12),
    CusumTest("kernel_shift", caution=2.5, slack=0.2),
)
CHANNEL_DISCOUNT, LONE_CHANNEL_DISCOUNT = 0.35, 0.3
"""Off the channels' limit, the second over their number: a sum overshoots the limit it passes."""
KERNEL_LIMIT_SLOPE = 0.92
"""The slack makes each unit of the limit worth a little more than a factor of e."""
KERNEL_SURCHARGE, LONE_KERNEL_SURCHARGE = 0.3, 2.5
"""With few channels their own tests see nearly all that the kernel does, and get the budget."""
GATE_MARGIN = 0.3
"""Makes an error beyond the gate rarer, in Gaussian noise, than a false alarm."""
WIDER_SCORE, NARROWER_SCORE, LEAST_NARROWER_SCORE = 0.35, -1.5, -6
"""Times a squared error, the log-likelihood ratios of a Gaussian 1.8 times and half as wide. The
floor keeps one spike from undoing a long calm."""
LARGEST_STEP = 0.4
"""Of the limit, so that no fewer than three readings can raise an alarm."""
USUAL_SQUARED_PEAK = 9.0
"""The mean squared peak between two reviews, with some room, for independent readings."""
HABIT_REVIEWS = 64
"""Reviews that the mean squared peak rests on: peaks are noisy, so twice `MEMORY`."""
WALK_SLACK = 0.3
"""Real wandering comes in slopes, which a random walk would seldom hold for so long."""

# The kernel. A score is a bet, the size of the change looked for, times a clipped value.

COST_BET, BOLDEST_COST_BET, COST_CLIP = 0.45, 1.5, 4.5
"""The bet is a share of the cost's mean, since a change moves the cost in proportion."""
DRIFT_BET, DRIFT_CLIP = 0.7, 3.0
"""The drift is for the small changes that the other tests miss."""
DRIFT_RATE = 0.04
"""The drift's direction is that of the last 25 readings or so."""
COST_DOUBT = 2
"""Errors in the channels' fitted noise move the cost of all new readings together, by about this
times its mean over the sample's size."""
COST_WOBBLE = 0.6
"""With two-valued channels the cost barely varies, and what is left is the mean's own wobble."""
LEAST_COST_SPREAD, LEAST_DRIFT_SPREAD = 0.005, 0.01
"""So that rounding is never scaled up into evidence."""

# Repeats

SHORTEST_STUCK = 16
"""Healthy sensors hold a value for a few readings, as when one is polled faster than it updates."""
MOSTLY_TIES = 0.5
"""With more repeats a channel is at rest but for events, and its spread says little."""
COARSE = 5
"""A sensor that repeats one value in so many keeps its longest streak through a change."""
RECORD_MEMORIES = 100
"""A record streak is rare by nature, so it is kept this many times as long as the rest."""
IMAGINED_STREAKS, IMAGINED_SHORT_STREAKS = 0.3, 4
"""Added to the streaks seen, the second where ties are rare: that alone says that they end soon."""
SUSPECT_STREAK = 0.3
"""Of its limit: a streak long enough to explain another test's alarm."""

# Explaining a finding

BURN_IN_REACH = 4
"""A change any deeper in the burn-in would have been learned as normal."""
LEAST_BEFORE, LEAST_REACH = 4, 8
"""Readings left to compare a change with, unless that leaves it fewer than the second."""
RISE_LEAD = 5
"""Readings by which a change may come before the rise of a kernel test's sum."""
PLAIN_EVIDENCE = 1.5
"""In units of clear evidence: what a channel needs to overrule a kernel test's date and kind."""
LOCAL_READINGS, LOCAL_PERSISTENCE = 32, 0.5
"""A channel with more persistence is far from its mean for long, so its "before" is just before."""
JITTER_READINGS = 48
"""Of those before a change, the readings whose moves show the noise."""
EDGE = 4
"""Readings on each side of a change whose means show its jump."""
SLIGHT_SHIFT = 1.6
"""In jitters: a smaller shift cannot be told from a drift."""
LEAST_JUMP = 0.4
"""Of the whole shift: a step makes at least this much of it at once."""
RUN_UP, RUN_UP_RANGE = 8, 5
"""A range of more jitters, in so many readings before a change, shows that it was under way."""
SHORTEST_RAMP, RAMP_ADVANTAGE = 10, 2
"""A shorter ramp is a step through a slow sensor. A ramp must fit better by so many variances."""
EARLY_ADVANTAGE = 6
"""The same while the change is shorter than any ramp, for chance then often favours one."""
SHORTEST_CURVE, CURVE_MOVES = 16, 0.2
"""Noise moves by about its spread at each reading, and a smooth curve by less than this share."""

# Relearning

RELEARNING = 20
"""Readings from a change until monitoring resumes: the fewest that give a usable spread."""
CLEAR_STEP, SHORTEST_PART = 6.0, 3
"""A second change that can be told within so few readings, and is no spike."""
MOST_FALSE_STARTS, FALSE_START_HALF_LIFE = 6.5, 1_000
"""A stream with more recent alarms keeps changing as soon as it is learned."""
WORTH_KEEPING = 100
"""A smaller sample is soon matched by a new one."""
CALM = 0.3
"""A channel whose own tests are below this share of their limits took no part in a change."""
FIT_SHIFT, FIT_VARIANCES = 8, (0.15, 2.5)
"""The squared standard errors, and the variances, that unchanged errors seldom pass in
`RELEARNING` readings."""
