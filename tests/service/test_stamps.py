"""A reading's own time can make it late, or a copy. A Kafka timestamp that stands in cannot."""

import json
import random
from collections import Counter

import pytest

from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from tests.service.processing import config_from, in_pieces, state_of
from tests.support.readings import ORIGIN, START_MS

STAMPS = {
    "one timestamp": lambda n: START_MS,
    "a burst": lambda n: START_MS + n // 40,
    "two clocks": lambda n: START_MS + 1_000 * n - 5_000 * (n % 3 == 0),
}


def switches(stamp, keys=(b"a", b"b")):
    """Each is mostly off until its 600th reading, so most readings repeat the one before."""
    chance, count = random.Random(0), len(keys)
    return [
        (n, stamp(n), keys[n % count], b"%d" % (chance.random() < (0.1, 0.9)[n >= 600 * count]))
        for n in range(800 * count)
    ]


def left_out(outcome):
    return Counter(trace.why for trace in outcome.withheld if trace.finding.test is None)


@pytest.mark.parametrize("stamp", STAMPS.values(), ids=STAMPS)
def test_no_reading_is_lost_to_its_timestamp_under_any_split(stamp):
    records, whole = switches(stamp), PartitionProcessor(ORIGIN, PipelineConfig())
    outcome = whole.process(records)
    assert not left_out(outcome)
    assert {(e.stream, e.channels[0].kind) for e in outcome.events if 600 <= e.index < 650} == {
        ("a", "level_up"),
        ("b", "level_up"),
    }
    processor, events = in_pieces(records, PipelineConfig(), seed=0)
    assert (events, state_of(processor)) == (outcome.events, state_of(whole))


def test_one_timestamp_far_ahead_does_not_date_the_alarms_after_it():
    records = switches(lambda n: START_MS + 1_000 * n + 10**12 * (n == 100), keys=[b"a"])
    outcome = PartitionProcessor(ORIGIN, PipelineConfig()).process(records)
    alarm = outcome.events[0]
    assert (alarm.detected_at.timestamp(), left_out(outcome)) == (START_MS / 1e3 + alarm.index, {})


@pytest.mark.parametrize(
    ("settings", "expected"), [({}, {"copy": 50, "late": 1}), ({"use_times": False}, {})]
)
def test_an_own_time_counts_even_where_the_timestamp_equals_it(settings, expected):
    times = [START_MS + 1_000 * (n // 2) for n in range(100)] + [START_MS]
    records = [(n, t, b"s", json.dumps({"ts": t, "a": 1}).encode()) for n, t in enumerate(times)]
    outcome = PartitionProcessor(ORIGIN, config_from(**settings)).process(records)
    assert left_out(outcome) == expected
