"""Streams and channels that stop sending: in the view, and on the alarm topic."""

import json
import random
from dataclasses import fields
from math import inf

import jsonschema
import numpy as np
import pytest

from okaff_core.engine.grouping import Grouping
from okaff_service.events import SilenceEvent, headers_of
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline.silence.cadence import LEAST_PAUSE_S, Cadences
from okaff_service.pipeline.silence.intervals import IntervalEstimator
from okaff_service.pipeline.streams.table import StreamTable
from okaff_service.pipeline.view import Watermark
from okaff_service.records import NO_TIMESTAMP, LearnOnly
from tests.service.processing import config_from, in_pieces, reloaded, state_of
from tests.service.sensors import after, at, kinds_at, log_of, open_at, probes, sent, window
from tests.support.tools import ROOT

HOUR = 3_600


def limit_s(seconds, **settings):
    processor, _ = after(log_of(sent("s", seconds)), **settings)
    limit = float(processor.state.silence.timeouts_ms(np.array([0]))[0]) / 1e3
    if limit < inf:
        assert kinds_at(processor, seconds[-1] + limit - 0.01) == []
        assert kinds_at(processor, seconds[-1] + limit + 0.01) == [("s", "silent")]
    return limit


def told(events):
    return [(e.stream, e.phase, e.channels) for e in events if isinstance(e, SilenceEvent)]


@pytest.mark.parametrize(
    ("seconds", "limit"),
    [
        (range(20), 30),
        (np.arange(200) / 10, 30),
        (range(0, 10 * HOUR, HOUR), 3 * HOUR),
        ([600 * burst + n for burst in range(5) for n in range(10)], 3 * 591),
        ([*range(50), *range(HOUR, HOUR + 50)], 30),  # one outage is not its way
        ([*range(0, 600, 60), *range(600, 2_000)], 30),  # it has been made quicker
        ([*range(50), *range(100, 3_000, 300)], 900),  # or slower
        ([0] * 7 + [1], 25 * HOUR),
        (range(7), inf),  # it may be no sensor at all
        ([0], inf),
        ([0] * 20, inf),  # it came once, with a batch
        ([0] * 100, 25 * HOUR),  # its clock stands still
    ],
)
def test_a_stream_learns_how_long_it_may_go_unheard(seconds, limit):
    assert limit_s(list(seconds)) == limit


YEARS = 10 * 365 * 24 * HOUR


@pytest.mark.parametrize(
    "seconds",
    [
        [YEARS, *range(0, 300, 10)],
        [*range(0, 600, 60), 600 + 48 * HOUR, *range(600, 3_000, 10)],
        # Its clock starts in the past at each boot, and is then set.
        [s - YEARS * (s % 400 < 150) for s in range(0, 1_200, 10)],
    ],
)
def test_a_clock_that_was_wrong_for_a_while_does_not_spoil_the_timeout(seconds):
    records = [(n, at(second), b"s", b"1") for n, second in enumerate(seconds)]
    processor, _ = after(records)
    assert processor.state.silence.timeouts_ms(np.array([0])).tolist() == [30_000]
    assert state_of(in_pieces(records, config_from(), 0, sizes=(1, 3, 20))[0]) == state_of(
        processor
    )


def test_a_backfill_does_not_make_an_hourly_sensor_look_quick():
    records = log_of(sent("s", range(0, 50 * HOUR, HOUR)))
    processor, _ = after([(n, at(50 * HOUR + n), key, value) for n, _, key, value in records])
    assert kinds_at(processor, 52 * HOUR) == []


@pytest.mark.parametrize("seed", range(3))
def test_cadences_learned_in_batches_are_those_learned_pause_by_pause(seed):
    chance, table, streams = np.random.default_rng(seed), StreamTable(), list("abcdefgh")
    cadences, now_s = Cadences(table), np.ones(len(streams), np.int64)
    estimators = [IntervalEstimator(LEAST_PAUSE_S) for _ in streams]
    table.add(streams)
    table["newest_sent_s"][:] = now_s
    for _ in range(300):
        odds = np.array([2, 9, 3, 2, 2, 2, 1, 1])
        choices = chance.choice([0, 1, 9, 25, 60, 70, 400, 5_000], 2, p=odds / odds.sum())
        groups = Grouping(chance.integers(len(streams), size=chance.choice([1, 20, 300])))
        times_s, expected = [], []
        for slot in groups.slots:
            if pause_s := int(chance.choice(choices)):
                estimators[slot].learn(pause_s, LEAST_PAUSE_S)
            now_s[slot] += pause_s
            times_s.append(now_s[slot])
            expected.append(3 * estimators[slot].usual)
        is_known = (table["waits"] == 8)[groups.slots]
        times_ms, readings = np.array(times_s) * 1_000, np.full(len(times_s), 10)
        timeouts_s = cadences.learn(groups, times_ms, times_ms * np.nan, readings)
        assert timeouts_s[is_known].tolist() == np.array(expected)[is_known].tolist()
        columns = [table[f"pause_{field.name}_s"].tolist() for field in fields(IntervalEstimator)]
        assert list(zip(*columns, strict=True)) == [one.numbers() for one in estimators]
    assert is_known.all()


def test_settings_override_the_cadence_by_pattern():
    tables = [{"match": "door*", "silent_after_s": 0}, {"match": "b*", "silent_after_s": 5}]
    records = log_of(*(sent(stream, range(20)) for stream in ("door", "boiler", "pump")))
    processor, _ = after(records, silent_after_s=100, streams=tables)
    assert kinds_at(processor, 23) == []
    assert kinds_at(processor, 118) == [("boiler", "silent")]
    assert kinds_at(processor, 1e6) == [("boiler", "silent"), ("pump", "silent")]


def test_silent_after_s_is_in_the_fingerprint_only_if_it_decides_events():
    def differs(**common):
        plain, given = config_from(**common), config_from(silent_after_s=60, **common)
        return plain.fingerprint() != given.fingerprint()

    assert (differs(), differs(publish_silence=True)) == (False, True)


def test_a_silence_is_open_until_the_next_reading_and_outlives_a_restart():
    records = log_of(sent("s", [*range(20), 500]))
    processor = reloaded(after(records[:-1])[0])
    assert open_at(processor, 49) == []
    (episode,) = open_at(processor, 50)
    assert (episode.kind, episode.since_ms, episode.channels) == ("silent", at(19), ())
    assert episode.summary == "no reading has come since 22:13:39 UTC on 2023-11-14"
    assert processor.process(records[-1:]).events == []
    assert open_at(processor, 501) == []


def test_nothing_is_silent_for_the_time_that_the_worker_could_not_hear():
    view = after(log_of(sent("s", range(20))))[0].view()

    outage = ((at(25), at(1_000)),)
    assert not view.open_episodes(Watermark())
    assert not view.open_episodes(Watermark(at(1_020), outage))
    assert view.open_episodes(Watermark(at(1_030), outage))


def test_history_and_records_with_no_timestamp_make_nothing_silent():
    records = log_of(sent("s", range(20)))
    for odd in (map(LearnOnly, records), [(n, NO_TIMESTAMP, *rest) for n, _, *rest in records]):
        assert open_at(after(odd, silent_after_s=5)[0], 1e6) == []


def test_eviction_does_not_end_a_silence():
    gone = sent("gone", [*range(20), 900])
    records = log_of(gone, sent("stays", range(900)), sent("once", [3]))
    processor, events = after(records[:-1], evict_after_s=100, publish_silence=True)
    processor = reloaded(processor)
    assert list(processor.streams.channels) == ["stays"]
    assert [(e.stream, e.id) for e in open_at(processor, 900)] == [("gone", events[0].id)]
    (back,) = processor.process(records[-1:]).events
    assert (back.phase, back.episode) == ("recovered", events[0].id)
    assert open_at(processor, 901) == []


def test_a_channel_gone_null_is_silent_until_it_returns_even_once_it_has_been_dropped():
    records = log_of(probes(lambda n: 100 <= n < 1_200, 1_210))
    processor, events = after(records[:110], publish_silence=True)
    assert open_at(processor, 110) == []
    events += processor.process(records[110:1_200]).events
    assert processor.streams.channels["s"] == ("batt",)
    (episode,) = open_at(processor := reloaded(processor), 1_200)
    assert (episode.kind, episode.channels, episode.id) == ("silent", ("temp",), events[0].id)
    assert episode.summary.startswith("no value of temp has come since 22:15:00")
    assert episode.since_ms == at(100)
    assert [e.channels for e in open_at(processor, 2_000)] == [()]
    events += processor.process(records[1_200:]).events
    assert told(events) == [("s", "opened", ["temp"]), ("s", "recovered", ["temp"])]
    assert open_at(processor, 1_210) == []


@pytest.mark.parametrize(
    ("before", "change"),
    [
        ({}, {"exclude": "temp"}),
        ({}, {"streams": [{"match": "s", "include": "batt"}]}),
        ({}, {"split_channels": True}),
        ({"split_channels": True}, {"exclude": "temp"}),
        ({"split_channels": True}, {"split_channels": False}),
    ],
)
def test_what_new_settings_leave_out_or_rename_is_not_missed(before, change):
    records = log_of(probes(lambda n: False, 300))
    processor, _ = after(records[:100], publish_silence=True, **before)
    processor = processor.reconfigured(config_from(publish_silence=True, **before | change))
    assert told(processor.process(records[100:]).events) == []
    assert open_at(processor, 300) == []


@pytest.mark.parametrize(("excluded", "missed"), [("temp", []), ("other", [("temp",)])])
def test_a_silent_channel_is_missed_until_it_is_excluded(excluded, missed):
    records = log_of(probes(lambda n: n >= 100, 300))
    processor = after(records[:200])[0].reconfigured(config_from(exclude=excluded))
    processor.process(records[200:])
    assert [episode.channels for episode in open_at(processor, 300)] == missed


@pytest.mark.parametrize(
    "lacking",
    [
        lambda n: n % 40,  # it is sent now and then
        lambda n: not 300 <= n < 400,  # it comes with a fault, and goes with it
        lambda n: random.Random(n).random() < 0.4,
    ],
)
def test_a_channel_that_comes_and_goes_is_left_in_peace(lacking):
    assert told(after(log_of(probes(lacking, 900)), publish_silence=True)[1]) == []


def fleet(length, pause=range(0)):
    return [sent(f"n{n}", [s for s in range(length) if s not in pause]) for n in range(4)]


def test_silence_and_its_end_are_published_once_and_only_if_asked_for():
    records = log_of(*fleet(300), sent("s", [*range(50), *range(200, 300)]))
    assert after(records)[1] == []
    opened, back = after(records, publish_silence=True)[1]
    assert told([opened, back]) == [("s", "opened", []), ("s", "recovered", [])]
    assert opened.id == opened.episode == back.episode != back.id
    assert (opened.silent_since, back.detected_at) == (to_datetime(at(49)), to_datetime(at(200)))
    assert 25 <= (opened.detected_at - opened.silent_since).total_seconds() <= 40
    schema = json.loads((ROOT / "contracts/silence.schema.json").read_bytes())
    jsonschema.validate(json.loads(opened.model_dump_json()), schema)
    assert headers_of(opened, "readings")["ce_type"] == "okaff.silence.v1"


def test_neither_a_pause_of_the_whole_partition_nor_a_wrong_clock_is_published():
    records = log_of(*fleet(HOUR + 100, pause=range(50, HOUR)))
    records[100] = (100, at(1e9), *records[100][2:])
    assert after(records, publish_silence=True)[1] == []


def test_publishing_may_be_turned_on_and_off_while_a_stream_is_silent():
    records = log_of(*fleet(200), sent("s", range(50)))
    processor = after(records[:500])[0].reconfigured(config_from(publish_silence=True))
    (opened,) = processor.process(records[500:]).events
    assert [(e.stream, e.id) for e in open_at(processor, 200)] == [("s", opened.id)]
    assert [e.id for e in open_at(processor.reconfigured(config_from()), 200)] == [None]


def test_a_stream_that_stops_in_maintenance_is_missed_only_after_it():
    records = log_of(*fleet(300), sent("s", range(50)))
    processor, (opened,) = after(records, publish_silence=True, maintenance=[window(45, 200, "s")])
    assert (kinds_at(processor, 229), kinds_at(processor, 231)) == ([], [("s", "silent")])
    assert to_datetime(at(230)) <= opened.detected_at <= to_datetime(at(240))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.mostly_long
def test_any_split_and_any_save_publish_the_same_silences(seed):
    chance, streams = random.Random(seed), [probes(lambda n: n % 170 > 130, 500)]
    for number in range(12):
        pauses = chance.choices([1, 4, 45, 200], [60, 20, 2, 1], k=chance.choice([1, 30, 100]))
        streams.append(sent(f"n{number}", (chance.randrange(99) + np.cumsum(pauses)).tolist()))
    records = [r if chance.random() < 0.95 else LearnOnly(r) for r in log_of(*streams)]
    settings = {
        "publish_silence": True,
        "evict_after_s": 60,
        "max_partition_channels": 10,
        "maintenance": [window(100, 160, "n1*"), window(290, 310, "s")],
        "streams": [{"match": "n[2-4]", "silent_after_s": 20}],
    }
    whole, events = after(records, **settings)
    assert {phase for _, phase, _ in told(events)} >= {"opened", "recovered"}
    assert state_of(whole)["lost"]
    cut, again = in_pieces(records, config_from(**settings), seed, sizes=(1, 2, 30, 100))
    assert again == events
    assert state_of(cut) == state_of(whole)


def opc_ua_log(keep_alive, until_s=400):
    """Writer 1 has data for 60 s, and then only keep-alives. Writer 2 has neither by then."""
    messages = []
    for second in range(0, until_s, 5):
        for writer in (1, 2) if second < 60 else ():
            payload = {"flow": second % 7, "temp": second % 3}
            messages.append((second, {"DataSetWriterId": writer, "Payload": payload}))
        messages += [(second, keep_alive)] * (second >= 60)
    return [(n, at(s), b"plc", json.dumps(one).encode()) for n, (s, one) in enumerate(messages)]


KEEP_ALIVES = {
    "1.04": {"DataSetWriterId": 1, "SequenceNumber": 8},
    "1.05": {"DataSetWriterId": 1, "MessageType": "ua-keepalive", "Valid": True},
    "an empty delta": {"DataSetWriterId": 1, "MessageType": "ua-deltaframe", "Payload": {}},
    "in a network message": {"MessageType": "ua-data", "Messages": [{"DataSetWriterId": 1}]},
    "in a list": [{"DataSetWriterId": 1}, {"DataSetWriterId": 3}],
}


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("form", KEEP_ALIVES)
def test_an_opc_ua_writer_that_sends_only_keep_alives_is_alive_until_they_stop(form, split):
    records = opc_ua_log(KEEP_ALIVES[form])
    settings = {"publish_silence": True, "split_channels": split}
    processor, events = after(records, **settings)
    alive, dead = ([f"plc/{n}/flow", f"plc/{n}/temp"] if split else [f"plc/{n}"] for n in (1, 2))
    assert told(events) == [(stream, "opened", []) for stream in dead]
    assert kinds_at(processor, 400) == [(stream, "silent") for stream in dead]
    assert kinds_at(processor, 430) == [(stream, "silent") for stream in alive + dead]
    assert processor.view().count(alive[0]) == 12
    cut, again = in_pieces(records, config_from(**settings), 0, sizes=(1, 7, 30))
    assert (again, state_of(cut)) == (events, state_of(processor))


@pytest.mark.parametrize(
    "message",
    [
        {"DataSetWriterId": 1, "Status": 0x8000_0000},
        {"DataSetWriterId": 1, "MessageType": "ua-metadata", "MetaData": {"Name": "pump"}},
    ],
)
def test_neither_a_bad_status_nor_metadata_keeps_a_writer_alive(message):
    assert ("plc/1", "silent") in kinds_at(after(opc_ua_log(message))[0], 400)


def with_keep_alives(payloads):
    """None stands for a keep-alive."""
    messages = ({"DataSetWriterId": 1} | ({"Payload": one} if one else {}) for one in payloads)
    return [(n, at(n), b"plc", json.dumps(one).encode()) for n, one in enumerate(messages)]


def test_keep_alives_make_a_writer_a_sensor_but_are_no_values_of_its_channels():
    payloads = [{"flow": 1, "fault": 7}, *[None] * 40]
    assert kinds_at(after(with_keep_alives(payloads))[0], 100) == [("plc/1", "silent")]
    payloads += [{"flow": n % 5} for n in range(20)]
    assert kinds_at(after(with_keep_alives(payloads))[0], 61) == []


def test_keep_alives_between_readings_do_not_hide_a_change_that_grows_past_min_change():
    levels = np.r_[np.zeros(600), np.minimum(4 + 0.02 * np.arange(700), 16)]
    payloads = [
        {"flow": v} for v in (levels + np.random.default_rng(0).normal(size=1_300)).tolist()
    ]
    mixed = [one for payload in payloads for one in (payload, None)]
    alone, between = (after(with_keep_alives(some), min_change=12)[1] for some in (payloads, mixed))
    assert [event.index for event in between] == [event.index for event in alone] != []
