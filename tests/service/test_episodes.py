"""Episodes as they are published, under `kinds` and `min_change`, and the trace of the rest."""

import json

import jsonschema
import numpy as np
import pytest

from okaff_service.pipeline import PartitionProcessor
from tests.service.processing import config_from, in_pieces, state_of
from tests.support.api import client_of
from tests.support.readings import ORIGIN, START_MS, as_records
from tests.support.tools import ROOT
from tests.support.world import World


def noisy(*stretches, seed=0):
    """Each stretch is a level and a length, or an array of levels."""
    levels = np.concatenate([np.full(s[1], s[0]) if type(s) is tuple else s for s in stretches])
    return levels + np.random.default_rng(seed).normal(size=len(levels))


def messages(values, key=b"s"):
    rows = ({"ts": START_MS + 1_000 * n, "flow": value} for n, value in enumerate(values))
    return [(key, json.dumps(row).encode()) for row in rows]


def outcome_of(values, **settings):
    processor = PartitionProcessor(ORIGIN, config_from(**settings))
    return processor.process(as_records(messages(values)))


def story(events):
    return [(event.phase, event.channels[0].kind) for event in events]


TWO_FAULTS = noisy((60, 400), (66, 300), (100, 300), (60, 400), (90, 300), (60, 200))
# It opens an episode at 3, and ends short of twice that, where the detector would speak again.
CREEP = noisy((60, 600), (63, 300), np.linspace(63, 65, 600), (65, 600), (60, 400))


def test_each_alarm_names_its_place_in_its_episode():
    events = outcome_of(TWO_FAULTS).events
    assert [(e.phase, e.occurrence, e.severity, e.episode) for e in events] == [
        ("opened", 1, "major", events[0].id),
        ("worsened", 1, "critical", events[0].id),
        ("recovered", 1, "critical", events[0].id),
        ("opened", 2, "critical", events[3].id),
        ("recovered", 2, "critical", events[3].id),
    ]
    assert [e.channels[0].size for e in events[:2]] == pytest.approx([6, 40], rel=0.2)
    assert [e.change_index for e in events] == pytest.approx([400, 700, 1000, 1400, 1700], abs=10)


def test_every_phase_is_valid_under_the_released_schema():
    schema = json.loads((ROOT / "tests/fixtures/released-alarm.schema.json").read_bytes())
    events = outcome_of(TWO_FAULTS).events + outcome_of(CREEP, min_change=4.3).events
    assert len({event.phase for event in events}) == 3
    for event in events:
        jsonschema.validate(json.loads(event.model_dump_json()), schema)


def test_under_the_papers_rules_each_alarm_is_an_episode_of_its_own():
    events = outcome_of(TWO_FAULTS, rule="adaptive").events
    assert {(event.phase, event.episode == event.id) for event in events} == {("opened", True)}


def test_the_first_alarm_to_pass_min_change_opens_the_episode():
    outcome = outcome_of(TWO_FAULTS[:1_400], min_change=10)
    opened, recovered = outcome.events
    assert (opened.phase, recovered.phase) == ("opened", "recovered")
    assert opened.episode == recovered.episode == opened.id
    assert opened.summary.startswith("flow rose from ")
    assert opened.channels[0].before.level == pytest.approx(60, abs=0.5)
    assert outcome.suppressed == 1


def test_an_episode_that_was_never_published_has_no_recovery():
    outcome = outcome_of(TWO_FAULTS[:1_400], min_change=50)
    held = [trace.finding.phase for trace in outcome.withheld if trace.why == "min_change"]
    assert (outcome.events, held) == ([], ["opened", "worsened", "recovered"])


def test_a_ramp_is_measured_from_its_baseline():
    events = outcome_of(noisy((60, 400), np.linspace(60, 120, 1_500)), min_change=10).events
    assert [event.phase for event in events] == ["opened", *["worsened"] * (len(events) - 1)]
    change = events[0].channels[0]
    assert 10 <= change.after.level - change.before.level < 20


@pytest.mark.parametrize("copies", [1, 2])
def test_an_episode_that_creeps_past_min_change_is_told(copies):
    records = as_records(message for message in messages(CREEP) for _ in range(copies))
    processor = PartitionProcessor(ORIGIN, config_from(min_change=4.3))
    opened, recovered = processor.process(records).events
    assert story([opened, recovered]) == [("opened", "level_up"), ("recovered", "level_down")]
    assert (opened.test.name, opened.test.limit) == ("min_change", 4.3)
    assert 1_290 < opened.index / copies < 1_700
    assert opened.change_index / copies == pytest.approx(600, abs=2)
    assert opened.channels[0].size == pytest.approx(opened.test.value, rel=0.15)
    assert recovered.episode == opened.id


def test_noise_does_not_carry_an_episode_past_min_change():
    outcome = outcome_of(noisy((60, 600), (63, 6_000)), min_change=3.9)
    assert (outcome.events, outcome.suppressed) == ([], 1)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.mostly_long
def test_any_split_and_any_save_find_the_same_creep(seed):
    pairs = zip(messages(CREEP, b"a"), messages(np.roll(CREEP, 99), b"b"), strict=True)
    records = as_records([message for pair in pairs for message in pair][1:])
    config = config_from(min_change=4.3)
    whole = PartitionProcessor(ORIGIN, config)
    expected = whole.process(records).events
    assert {event.stream for event in expected if event.test.name == "min_change"} == {"a", "b"}
    processor, events = in_pieces(records, config, seed)
    assert (events, state_of(processor)) == (expected, state_of(whole))


@pytest.mark.parametrize(
    ("kinds", "phases"),
    [
        ("level_up", ["opened"]),
        ("level_up,recovered", ["opened", "recovered"]),
        ("level_up,level_down", ["opened", "recovered"]),
        ("level_down,recovered", []),
    ],
)
def test_kinds_hold_for_recoveries_unless_they_ask_for_them(kinds, phases):
    outcome = outcome_of(noisy((60, 400), (70, 200), (60, 200)), kinds=kinds)
    assert [event.phase for event in outcome.events] == phases
    assert [trace.why for trace in outcome.withheld].count("kinds") == 2 - len(phases)


@pytest.mark.parametrize(("settings", "is_open"), [({}, True), ({"accept_after_s": 200}, False)])
def test_an_episode_becomes_normal_after_accept_after_s(settings, is_open):
    processor = PartitionProcessor(ORIGIN, config_from(**settings))
    events = processor.process(as_records(messages(noisy((60, 400), (65, 400))))).events
    assert [event.ended_by for event in events] == ([None] if is_open else [None, "age"])
    assert bool(processor.streams.bank_of("s").state("s").episode) == is_open


def test_the_api_and_the_metrics_show_the_episode_and_what_was_withheld():
    world, sent = World(config=config_from(min_change=10)), messages(TWO_FAULTS)

    def shown_after(more):
        world.partition.append(more)
        world.settle()
        return client_of(world).get("/streams/s").json()

    assert shown_after([*sent[:300], sent[299], sent[299], sent[5]])["episode"] is None
    held = shown_after(sent[300:600])
    assert (held["episode"]["id"], held["episode"]["kind"]) == (None, "level_up")
    assert held["episode"]["channels"][0]["name"] == "flow"
    told = shown_after(sent[600:900])
    assert told["episode"]["id"] == told["last_alarm"]["id"]
    for reason, count in {"copy": 2, "late": 1, "min_change": 1, "kinds": 0}.items():
        assert told["withheld"][reason] == count
    for reason, count in told["withheld"].items():
        assert world.metric("okaff_withheld_total", reason=reason) == count
    assert shown_after(sent[900:1_300])["episode"] is None
