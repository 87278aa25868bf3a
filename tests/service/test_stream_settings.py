import json
import random

import pytest

from okaff_core import Config
from okaff_service.errors import UsageError
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from okaff_service.settings import load_settings
from tests.service.processing import config_from, in_pieces, reloaded, state_of
from tests.support.readings import ORIGIN, as_records


def records(*keys):
    """In each stream, flow rises by 10 at reading 300, and heat falls by 1 at reading 600."""
    chance, messages = random.Random(0), []
    for n in range(700):
        fields = {"flow": chance.gauss(10 * (n >= 300)), "heat": chance.gauss(-(n >= 600), 0.1)}
        messages += [(key.encode(), json.dumps(fields).encode()) for key in keys]
    return as_records(messages)


def heard(*keys, **settings):
    events = PartitionProcessor(ORIGIN, config_from(**settings)).process(records(*keys)).events
    return sorted((e.stream, e.channels[0].name) for e in events)


@pytest.mark.parametrize(
    ("table", "names"),
    [
        ({}, ["flow", "heat"]),
        ({"kinds": ["level_up"]}, ["flow"]),
        ({"kinds": "level_down, stuck"}, ["heat"]),
        ({"min_change": 2}, ["flow"]),
        ({"min_change": {"flow": 20}}, ["heat"]),
        ({"include": ["heat"]}, ["heat"]),
        ({"exclude": ["heat"]}, ["flow"]),
    ],
    ids=str,
)
def test_a_table_holds_for_the_streams_that_match_it_and_no_others(table, names):
    found = heard("north/1", "south/1", streams=[{"match": "north/*", **table}])
    others = [("south/1", "flow"), ("south/1", "heat")]
    assert found == [*(("north/1", name) for name in names), *others]


def test_the_first_match_counts_and_takes_the_rest_from_the_top():
    tables = [{"match": "a[0]", "kinds": []}, {"match": "b", "arl": 1e6}, {"match": "*"}]
    found = heard("a[0]", "b", kinds=["level_down"], streams=tables)
    assert found == [("a[0]", "flow"), ("a[0]", "heat"), ("b", "heat")]


def test_split_channels_are_streams_that_match_by_either_name():
    tables = [
        {"match": "pump/heat", "min_change": 5},
        {"match": "pump", "split_channels": True, "kinds": ["level_down"]},
        {"match": "fan", "split_channels": True},
    ]
    assert heard("pump", "fan", streams=tables) == [("fan/flow", "flow"), ("fan/heat", "heat")]


def test_a_frozen_sensor_is_published_whatever_the_smallest_change():
    chance = random.Random(0)
    values = [chance.gauss(5, 0.1) for _ in range(400)] + [5.0] * 200
    processor = PartitionProcessor(ORIGIN, config_from(min_change=100))
    (alarm,) = processor.process(as_records((b"s", str(v).encode()) for v in values)).events
    assert alarm.channels[0].kind == "stuck"


def test_each_stream_gets_its_own_detector_through_any_save():
    tables = [{"match": "a", "rule": "fixed", "limit": 3}, {"match": "b", "arl": 500}]
    config = config_from(arl=1e7, seed=4, streams=tables)
    whole = PartitionProcessor(ORIGIN, config)
    expected = whole.process(records("a", "b", "c")).events
    processor, events = in_pieces(records("a", "b", "c"), config, seed=0, sizes=(7, 300))
    assert (events, state_of(processor)) == (expected, state_of(whole))
    assert processor.config.fingerprint() == config.fingerprint() != PipelineConfig().fingerprint()
    assert [processor.streams.bank_of(key).config for key in "abc"] == [
        Config(rule="fixed", limit=3, seed=4, time_unit="ms"),
        Config(arl=500, seed=4, time_unit="ms"),
        Config(arl=1e7, seed=4, time_unit="ms"),
    ]


def test_new_tables_keep_the_state_that_still_fits():
    before = [{"match": "a", "arl": 1e6}, {"match": "b", "arl": 1e7}]
    processor = PartitionProcessor(ORIGIN, config_from(streams=before))
    processor.process(records("a", "b", "c", "d")[:1_000])
    statistic = processor.streams.bank_of("a").state("a").statistic
    after = config_from(streams=[{"match": "d", "rule": "fixed"}])
    processor = reloaded(processor.reconfigured(after))

    states = state_of(processor)["banks"]
    assert [(s.status, s.count) for s in map(states.get, "abcd")] == [
        *[("monitoring", 250)] * 3,
        ("warming", 250),
    ]
    assert {states[key].statistic for key in "abc"} == {statistic}
    assert len(processor.streams.banks) == 2


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('match = "a"\nmin_chnage = 1', r"no setting min_chnage \(did you mean min_change\?\)"),
        ('match = "a"\nkinds = ["levelup"]', r"no kind levelup \(did you mean level_up\?\)"),
        ('match = "a"\nrule = "fixed"\narl = 100', "match = 'a': arl belongs to the calibrated"),
        ('match = "a"\nmin_change = -1', "min_change"),
        ("arl = 100", "match"),
    ],
)
def test_a_bad_table_is_refused_at_the_start(tmp_path, lines, words):
    (tmp_path / "okaff.toml").write_text(f"[[streams]]\n{lines}")
    with pytest.raises(UsageError, match=words):
        load_settings({}, tmp_path / "okaff.toml")
