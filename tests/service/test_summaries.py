"""An alarm's kind, its figures and its sentence agree."""

import json
import re
from datetime import UTC, datetime
from typing import get_args

import numpy as np
import pytest

from okaff_core import FiredTest
from okaff_core.results import EndedBy
from okaff_service.events import Behaviour, NamedChange
from okaff_service.ingest.dates import zone_named
from okaff_service.pipeline.alerts.summary import summarise, time_in_words
from tests.service.processing import config_from
from tests.support.readings import START_MS, as_records, uninterrupted

NUMBER = r"-?[\d.]+(?:e[-+]\d+)?"
FROM_TO = re.compile(rf"from (±?)({NUMBER}) to (?:±|about )?({NUMBER})")
EXPECTED = re.compile(rf"(?::|is) (±?)({NUMBER}), where ±?({NUMBER}) was expected")
WORDS = {
    "level_up": " rose | been high ",
    "level_down": " fell | been low ",
    "spread_up": " noisier",
    "spread_down": " steadier",
    "stuck": " stuck ",
    "shape": " changed its pattern ",
}


def faulty_signal(random, length=1_100):
    """Noise, a wave or a duty cycle, at any scale, with a few faults that may overlap."""
    steps = np.arange(length)
    cycle = [0 * steps, 8 * np.sin(steps * 2 * np.pi / 48), 20.0 * (steps % 80 < 40)]
    values = cycle[random.integers(3)] + random.standard_t(random.choice([3, 50]), length)
    for start in random.integers(400, length, 3):
        part = values[start : start + random.integers(20, 500)]
        size = random.choice([-1, 1]) * 10 ** random.uniform(0, 1.7)
        faults = [part + size, part * abs(size), part / abs(size), 0 * part + part[0]]
        faults += [0 * part + size, part + np.linspace(0, size, len(part))]
        part[:] = faults[random.integers(len(faults))]
    return (values + random.choice([0, 1e3])) * 10.0 ** random.integers(-6, 7)


def alarms_of_a_fleet(streams, **settings):
    random = np.random.default_rng(0)
    signals = np.transpose([faulty_signal(random) for _ in range(streams)])
    messages = [
        (b"%d" % stream, json.dumps({"ts": START_MS + 1_800_000 * n, "x": value}).encode())
        for n, values in enumerate(signals)
        for stream, value in enumerate(values)
    ]
    return uninterrupted(as_records(messages), config_from(**settings))


def assert_sentence_fits_figures(alarm):
    change, summary = alarm.channels[0], alarm.summary
    before, after = change.before, change.after
    shift, widening = after.level - before.level, after.spread - before.spread
    facts = {
        "level_up": shift > 0,
        "level_down": shift < 0,
        "spread_up": widening > 0,
        "spread_down": widening < 0,
        "stuck": after.spread == 0,
        "shape": True,
    }
    for kind, words in WORDS.items():
        if re.search(words, summary):
            assert (kind, facts[kind]) == (change.kind, True), alarm
    if alarm.ended_by not in (None, "recovery"):
        assert "was not seen to recover" in summary
    if found := FROM_TO.search(summary):
        sign, old, new = found.groups()
    elif found := EXPECTED.search(summary):
        sign, new, old = found.groups()
    if found:
        true = (before.spread, after.spread) if sign else (before.level, after.level)
        assert (float(old), float(new)) == pytest.approx(true, abs=abs(true[1] - true[0]) / 10)
    assert ("got worse" in summary) == (alarm.phase == "worsened")
    assert ("returned to" in summary) == (alarm.ended_by == "recovery")
    return facts[change.kind]


@pytest.mark.long
def test_kind_figures_and_sentence_agree():
    alarms = alarms_of_a_fleet(40)
    assert [alarm for alarm in alarms if not assert_sentence_fits_figures(alarm)] == []
    assert len({alarm.channels[0].kind for alarm in alarms}) >= 5
    assert len({alarm.phase for alarm in alarms}) == 3
    assert any("was expected" in alarm.summary for alarm in alarms)


def test_so_do_figures_and_sentence_under_the_papers_rules():
    alarms = alarms_of_a_fleet(20, rule="adaptive", features=16)
    assert len(alarms) > 50
    for alarm in alarms:
        assert_sentence_fits_figures(alarm)


@pytest.mark.parametrize(
    ("phase", "test", "sentence"),
    [
        ("worsened", "range", "got worse: it fell from 40.0 to 10.0 at reading 7"),
        ("recovered", "recovery", "returned to normal, from 40.0 to 10.0, at reading 7"),
        (
            "opened",
            "level_short",
            "has been low since reading 7: 10.0, where 40.0 was expected at that time",
        ),
        (
            "opened",
            "spell",
            "has stayed at 10.0 since reading 7: 1,200 readings, where its cycle should move on "
            "within 90",
        ),
        (
            "opened",
            "slope",
            "has been falling faster than usual since reading 7: it is 10.0, where 40.0 was "
            "expected",
        ),
        (
            "opened",
            "overstay",
            "fell from 40.0 to 10.0 at reading 7, and has stayed away longer than usual: 1,200 "
            "readings",
        ),
    ],
)
def test_the_sentence_says_what_the_test_found(phase, test, sentence):
    before, after = Behaviour(level=40, spread=1), Behaviour(level=10, spread=1)
    change = NamedChange(name="flow", kind="level_down", before=before, after=after, size=1)
    assert summarise(change, "reading 7", phase, FiredTest(test, 1_200, 90)) == f"flow {sentence}"


@pytest.mark.parametrize("states", [(), ("OFF", "ON")])
def test_only_a_recovery_says_that_anything_has_returned(states):
    before, after = Behaviour(level=1, spread=0), Behaviour(level=0, spread=0)
    change = NamedChange(name="fan", kind="level_down", before=before, after=after, size=1)
    said = {
        how: summarise(change, "reading 7", "recovered", states=states, ended_by=how)
        for how in get_args(EndedBy)
    }
    assert len(set(said.values())) == len(said)
    assert [how for how in said if re.search("returned|normal", said[how])] == ["recovery"]


@pytest.mark.parametrize(
    ("kind", "before", "after", "test", "sources", "sentence"),
    [
        (
            *("level_down", (980, 9), (410, 9), "range", ["wind"]),
            "is 410, where 980 was expected from wind, since noon",
        ),
        (
            *("shape", (980, 9), (981, 70), "range", ["a", "b", "c"]),
            "has not followed a, b and c as usual since noon: it strays by ±70.0, and not ±9.00",
        ),
        (
            *("shape", (700, 690), (700, 690), "starts", []),
            "has been switching on and off more often since noon: its cycle is shorter",
        ),
        (
            *("level_up", (-1.5e-8, 5), (1, 5), "floor", []),
            "has not come down to its usual floor since noon: its lowest is 1.00, where 0 was "
            "expected",
        ),
        (
            *("spread_down", (50, 4), (50, 0.5), "swing", []),
            "has lost its daily swing since noon: 14% of it is left",
        ),
        (
            *("level_down", (911, 240), (0, 0), "standstill", []),
            "fell to 0 at noon and has stood still since, where 911 was expected",
        ),
        (*("stuck", (21, 1), (21.5, 0), "standstill", []), "got stuck on 21.5 at noon"),
    ],
)
def test_each_kind_of_fault_has_its_own_words(kind, before, after, test, sources, sentence):
    before, after = (Behaviour(level=level, spread=spread) for level, spread in (before, after))
    change = NamedChange(
        name="power", kind=kind, before=before, after=after, size=1, expected_from=sources
    )
    assert summarise(change, "noon", test=FiredTest(test, 2, 1)) == f"power {sentence}"


@pytest.mark.parametrize(("spread", "how"), [(0, "stood still at 0"), (8, "been at 0")])
def test_a_members_sentence_says_what_its_peers_did(spread, how):
    before, after = Behaviour(level=950.2, spread=20), Behaviour(level=0, spread=spread)
    change = NamedChange(name="power", kind="level_down", before=before, after=after, size=47)
    assert summarise(change, "noon", peers_level=980.4) == (
        f"power has {how} since noon, while its peers were at 980; 950 was expected"
    )


@pytest.mark.parametrize(
    ("zone", "words"),
    [
        ("UTC", "22:30:00 UTC"),
        ("Europe/Berlin", "23:30:00 CET on 2024-01-01"),
        ("Asia/Dubai", "02:30:00 UTC+04"),
        ("+05:30", "04:00:00 UTC+05:30"),
    ],
)
def test_a_time_and_its_day_are_those_of_the_zone(zone, words):
    changed_at, detected_at = (datetime(2024, 1, 1, hour, 30, tzinfo=UTC) for hour in (22, 23))
    assert time_in_words(changed_at, detected_at, zone_named(zone)) == words


def test_a_time_that_the_zone_has_no_date_for_stays_in_utc():
    last = datetime(9999, 12, 31, 23, tzinfo=UTC)
    assert time_in_words(last, last, zone_named("Asia/Tokyo")) == "23:00:00 UTC"
