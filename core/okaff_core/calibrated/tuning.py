"""The default rule's constants, but for the quick tests' own.

Limits were set by hand on real sensors, as `docs/method.md` tells. `make bench-quality` measures
the effect of a change. Counts are of readings unless the name says otherwise.
"""

import math
from dataclasses import dataclass

REVIEW = 32
"""A stream is tested on the slow scales, and learned from, once in so many readings."""
WATCH = 16
"""The same for a look at whether it has come back."""
LONGEST_IDLE = 4_096
"""While nothing stirs, reviews grow as far apart as the last finding is past, up to this..."""
IDLE_DRIFT, IDLE_SWING = 1 / 4, 1 / 16
"""...or this share of that where a channel may drift, and at most the second of a wave's swing."""
LONGEST_BLOCK = 1_280
"""The kernel's sums are closed this often even so, since their weights grow with each reading."""
STIRRING = 0.25
"""Of a slow test's limit."""
MEMORY = 20_000
"""Over this a record fades by about two thirds."""
FAIR_SHARE = 0.03
"""Of the time. What takes less, at no regular hour, is a fault each time."""
OVERSTAY = 2.5
"""A state is normal life for up to this many times as long as it has lasted before."""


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
HOURLY_LOOKS_S = 1_200.0
"""A slower stream is held against the calendar every three hours, not every hour."""

# A channel's long-run statistics
STATS_MEMORY = 4_096
SWINGING = 0.5
"""The share of its variation that whole blocks show. Noise has a fifth, and a slow wave all."""
NOISY = 0.25
"""Turns a move. Noise makes two thirds, a random walk half, and interpolated values few."""
CONSTANT = 1_024
"""After so long without a move, any move is news."""


@dataclass(frozen=True)
class TimeScale:
    """A time scale. The margin beyond its range is `margin + doubt / crossings` of the width."""

    name: str
    span: int
    """Roughly the readings that its value sums up."""
    rate: float
    """The weight of a new block in its value."""
    tick: int
    """What it sees is learned one to two times this many reviews late."""
    margin: float
    doubt: float


TIME_SCALES = (
    TimeScale("range", 1, 1, 2, 1.0, 8),
    TimeScale("level_32", 32, 1, 2, 0.5, 6),
    TimeScale("level_256", 256, 1 / 4, 8, 0.5, 6),
    TimeScale("level_2048", 2_048, 1 / 32, 32, 0.5, 6),
    TimeScale("roughness_128", 128, 1, 4, 0.3, 3),
    TimeScale("roughness_1024", 1_024, 1 / 16, 16, 0.5, 5),
)
RUNNING = 4
"""Readings, or rough blocks, running that make a finding. Fewer are a spike or a burst."""
YOUTH = 3.0
"""Margins are wider by this many ticks over the reviews so far."""
SMOOTH_DOUBT = 2.0
"""And by this many over the turns so far: a straight line says nothing of where it will go."""
LEAST_MARGIN = 0.4
"""In deviations. A long enough mean shows any shift, and smaller ones matter to no one."""
LEAST_RATIO = 0.01
"""A ratio of spreads is taken as no less than this, so that its logarithm is finite."""
LEAST_ROUGH_RANGE = 0.5
"""In the logarithm: about what blocks of plain noise differ by."""
MATURE = 256
MATURE_CROSSINGS = 6
"""Until then a record may hold only part of a slow cycle, and learns through an episode."""
SPARSE_S = 1_800.0
SPARSE_RECORD_S = 3 * 86_400.0
SPARSE_MARGIN = 1.5
"""Readings so far apart, after so long, fire two running at so many widths: waiting costs hours."""

# Standing still
REST_FACTOR = 3.0
"""Times the longest rest so far."""
REST_BENDS = 15.0
"""Times the readings from one bend to the next."""
REST_DOUBT = 150.0
"""Bends. With so few, the limit is doubled."""
REST_WORTH = 5.0
"""In bends: what one rest that has ended says about the next."""

# Duty cycles
DUTY_STEP = 4
"""States are told from medians of so many readings, which pass over a motor's starting surge."""
DUTY_CONTRAST = 5.5
"""The distance between the states, over their scatter. Noise has 2, and a sine 2.4."""
DUTY_APART = 2.0
"""The same over the mean step, below which the states are not worth following. Noise has 0.8."""
DUTY_SPELLS = 2.8
"""Three in each state, less some fading."""
SHORTEST_SPELL = 2
"""In steps, on average. Shorter ones are a coarse sensor's flicker."""
DUTY_NOISE = 1 / 3
"""Of the distance between the states: the mean step beyond which a block shows no spells."""
DUTY_DEAD_BAND = 0.15
"""Of the distance between the states, each side of the middle."""
DUTY_DWARFED = 4.0
"""A range this many times the distance between the states shows that they were only noise."""
DUTY_MEMORY = 256
"""Steps that a state's level rests on."""
DUTY_SCATTERS, DUTY_RECORD, DUTY_LEAST = 6.0, 2.0, 0.05
"""A level is odd beyond so many scatters, times the farthest yet, and of the states' distance."""
DUTY_DOUBT = 30.0
"""Over the square of the spells so far, widens that."""
DUTY_RETURN = 2
"""Switches: a whole cycle."""
MOSTLY_A_FAULT = 0.25
"""Of a state's time. Until the share in episodes falls below this, it need never come again."""
SLOWEST_DUTY_S = 16 * 3_600.0
"""A slower cycle has its weekends, and is for the calendar to judge."""


@dataclass(frozen=True)
class CalendarTest:
    """Its limit is the greatest of three."""

    name: str
    peaks: float
    """Times the root mean square of its daily peaks."""
    edges: float
    """Times its fading record."""
    floor: float
    """Times an hour's usual error; for the last two tests, the logarithm of a ratio."""
    first_day: int
    """Days to learn before its errors mean anything."""


CALENDAR_TESTS = (
    CalendarTest("daily_level", 2.5, 1.3, 2.8, 2),
    CalendarTest("daily_hours", 4.0, 2.0, 6.0, 2),
    CalendarTest("weekly_level", 2.2, 1.3, 3.0, 7),
    CalendarTest("weekly_hours", 4.0, 2.0, 6.0, 7),
    CalendarTest("daily_roughness", 2.2, 1.3, 1.0, 2),
    CalendarTest("daily_swing", 2.2, 1.2, 1.4, 2),
)
SHORT_HOURS = 3
"""What the `_hours` tests look at."""
SHORT_SWING = 0.07
"""Of the day's deviation: the least that those take as an hour's usual error."""
SMOOTHER = 1.5
"""Calm days are commoner than rough ones, so a day must be smoother by this much more."""
DEAD_SWING = 3.0
"""A day with a twentieth of its swing is no weather, and never becomes familiar."""
WHOLE_DAY, LEAST_HOURS = 0.75, 6
"""The tests of a day need this share of the hours that the stream uses, and so many."""
DAILY_RATE, WEEKLY_RATE, EDGE_KEPT = 0.08, 0.25, 0.98
"""Quick enough to follow the seasons."""
WEEKLY_GAIN = 0.6
"""The week's pattern is used where its squared error is less than this share of the day's."""
ERROR_CLIP = 3.0
"""In usual errors: one odd day must not move the pattern far."""
LEAST_DAYS, CALENDAR_DOUBT = 5, 5.0
"""Days of errors before a test is in force, and with which its limit is doubled."""
CALM = 0.6
"""Of the limits: below this an hour counts toward recovery."""

# Believing the quick tests
YOUNG = 128
"""Until then, only a clean step in plain noise is believed."""
WHITE = 0.4
"""The persistence below which a channel's readings count as independent."""
TRUSTED = 0.5
"""The count of misfires below which the tests are believed."""
MISFIRE_SPAN = 0.1
"""Times `arl`: the time over which a misfire fades."""
SMALL_MISFIRE, HUGE = 0.3, 8.0
"""A believed change of less than so many deviations may be a false alarm, and counts this much."""
SECONDED = 0.4
"""Of the multi-scale range's margin: with this much support, any quick finding is believed."""
BEYOND_A_WAVE = 2.0
"""In deviations from the mean. A sine never passes 1.41."""
SUDDEN = 6
"""A change that is found within so many readings is no turn of a wave."""
SETTLING = 8
"""A change that begins so soon after a gap may be the gap's doing."""

# Episodes
LARGE = 5.0
"""In deviations. One block shows that so large a change is over..."""
SMALL_RETURN = 6
"""...while a smaller one needs so many..."""
LONGEST_RETURN = 200
"""...and a channel that swings needs a whole period, up to this."""
SETBACK = 3
"""Blocks of evidence for recovery that one block against it cancels."""
ALIKE, HABIT = 1.5, 2
"""So many regular excursions running, each within this ratio of the one before, are a habit."""
BACKOFF = 128
"""Between an alarm and news of another kind. It doubles with each worsening."""
FARTHER, FARTHER_ON_SCHEDULE = 2.0, 3.0
"""How much farther is worse. A pattern's tests fire while their window is still filling."""
SLIGHT = 0.8
"""In deviations. Less never worsens an episode; the quick tests look for a whole one."""
ACCEPT_READINGS = 10_000
"""Stands for `accept_after_s` where there are no times."""
