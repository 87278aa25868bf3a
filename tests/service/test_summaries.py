"""An alarm's kind, its figures and its sentence agree."""

import json
import re

import numpy as np
import pytest

from okaff_core import FiredTest
from okaff_service.events import Behaviour, NamedChange
from okaff_service.pipeline.alerts.summary import summarise
from tests.service.processing import config_from
from tests.support.readings import START_MS, as_records, uninterrupted

NUMBER = r"-?[\d.]+(?:e[-+]\d+)?"
FROM_TO = re.compile(rf"from (±?)({NUMBER}) to (?:±|about )?({NUMBER})")
EXPECTED = re.compile(rf": (±?)({NUMBER}), where ±?({NUMBER}) was expected")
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
    if found := FROM_TO.search(summary):
        sign, old, new = found.groups()
    elif found := EXPECTED.search(summary):
        sign, new, old = found.groups()
    if found:
        true = (before.spread, after.spread) if sign else (before.level, after.level)
        assert (float(old), float(new)) == pytest.approx(true, abs=abs(true[1] - true[0]) / 10)
    assert ("got worse" in summary) == (alarm.phase == "worsened")
    assert ("returned to" in summary) == (alarm.phase == "recovered")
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
            "weekly_hours",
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
            "duty_level",
            "fell from 40.0 to 10.0 at reading 7, which is neither level of its usual cycle",
        ),
        (
            "opened",
            "standstill",
            "fell from 40.0 to 10.0 at reading 7, and has stood still for 1,200 readings",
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
