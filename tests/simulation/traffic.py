"""The settings and messages of a schedule, under each of the two rules that a seed may choose.

`adaptive` is cheap, and alarms so often that most commits carry events. The default rule has
episodes, whose state must outlive restores, commands and reloads.
"""

import json
from collections import Counter
from typing import NamedTuple

from okaff_service.settings import Settings
from tests.support.bugs import POISON
from tests.support.readings import START_MS

DEFAULT_RULE = "calibrated"
RECORDS_A_PARTITION = 54

# The default rule distrusts a stream for about this many readings, so its first message has them.
_CALM_READINGS = 100
# Each later message has this many, so that an episode spans several records and yet few are needed.
_READINGS_A_MESSAGE = 10
# The level of each later message in turn, in deviations: a fault, a worse one, and a repair.
_LEVELS = (20, 20, 20, 100, 100, 0, 0, 0, 0)


def rule_of(seed):
    """A schedule takes about five times as long under the default rule, so fewer have it."""
    return DEFAULT_RULE if seed % 6 == 1 else "adaptive"


def _configs(usual, other_threshold):
    """Streams keep their state from the first to the second, and relearn under the third."""
    small = {"features": 2, "max_partition_channels": 5, "evict_after_s": 0.015}
    silence = {"publish_silence": True, "silent_after_s": 0.004}
    changes = [{}, other_threshold | {"max_partition_channels": 4}, {"features": 3}]
    return [Settings(**usual | small | silence | change).pipeline_config() for change in changes]


class Mix(NamedTuple):
    configs: list
    partitions: list[int]  # a schedule has one of these numbers
    command_rates: list[float]  # and one of these chances of a command at each tick
    share_with_reloads: float
    most_records: int  # that are produced at once


MIXES = {
    "adaptive": Mix(
        _configs({"rule": "adaptive", "burn_in": 5, "limit": 0.5}, {"limit": 0.8}),
        partitions=[1, 2, 2, 3],
        command_rates=[0, 0.1, 0.3],
        share_with_reloads=0.4,
        most_records=9,
    ),
    # Its records are costly, so they are fewer and come slowly, among more commands and reloads.
    DEFAULT_RULE: Mix(
        # Under the second, an episode is pending for a message or two before it is published.
        _configs({"burn_in": 20}, {"arl": 10_000, "min_duration_s": 15}),
        partitions=[1, 1, 1, 2],
        command_rates=[0.1, 0.3, 0.5],
        share_with_reloads=0.8,
        most_records=3,
    ),
}


def messages(rule, random, partition):
    """Of three streams and a few strays. Some are malformed, and a few make the detector raise."""
    made, sent = [], Counter()
    for place in range(RECORDS_A_PARTITION):
        stream = random.choice("abc") if random.random() < 0.9 else f"stray {place}"
        if random.random() >= 0.85:
            value = "{"
        elif rule == DEFAULT_RULE and not stream.startswith("stray"):
            value = _readings(random, sent[stream])
            sent[stream] += 1
        else:
            value = f"{random.gauss(place // 18 * 9, 1):.3f}"
        if random.random() < 0.005:
            value = str(POISON)
        made.append((f"{partition}/{stream}".encode(), value.encode()))
    return made


def _readings(random, earlier_messages):
    """A batch of readings that are a second apart."""
    end = _CALM_READINGS + _READINGS_A_MESSAGE * earlier_messages
    first, level = 0, 0
    if earlier_messages:
        first, level = end - _READINGS_A_MESSAGE, _LEVELS[(earlier_messages - 1) % len(_LEVELS)]
    return json.dumps(
        [
            {"ts": START_MS + 1_000 * second, "value": round(random.gauss(level, 1), 3)}
            for second in range(first, end)
        ]
    )
