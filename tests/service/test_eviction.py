import json
import random

import pytest

from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.view import Watermark
from tests.service.processing import config_from, in_pieces, state_of
from tests.support.readings import ORIGIN, START_MS, as_records, plant_messages, uninterrupted

HOUR_MS = 3_600_000
FAR_FUTURE_MS = 2**62


def run(records, **settings):
    processor = PartitionProcessor(ORIGIN, config_from(**settings))
    return processor, processor.process(records)


def timed(rows):
    """Records from (timestamp, key)."""
    return [(offset, at_ms, key.encode(), b"1") for offset, (at_ms, key) in enumerate(rows)]


def every_second(keys, start_s, end_s):
    return [(START_MS + 1_000 * s, key) for s in range(start_s, end_s, 5) for key in keys]


def test_a_new_key_on_every_message_stays_under_the_cap_and_spares_established_streams():
    chance, sound = random.Random(0), plant_messages(streams=2, length=500)
    messages = []
    for message in sound:
        messages += [message, *((chance.randbytes(8).hex().encode(), b"1") for _ in range(5))]
    processor, outcome = run(as_records(messages), max_partition_channels=100)

    assert processor.streams.channel_count == 100
    assert outcome.evicted == 5_000 - 97
    assert len(state_of(processor)["facts"]["seen_ms"]) == 99
    ((_, warning),) = outcome.notices
    assert "unique to each message" in warning
    expected = [(a.stream, a.index, a.summary) for a in uninterrupted(as_records(sound))]
    assert [(a.stream, a.index, a.summary) for a in outcome.events] == expected != []


def test_a_new_sensor_gets_in_during_such_a_flood():
    keys = ["sensor" if n > 1_000 and n % 50 == 0 else f"random {n}" for n in range(3_000)]
    processor, _ = run(timed((START_MS, key) for key in keys), max_partition_channels=100)
    assert processor.streams.bank_of("sensor").state("sensor").count > 30


@pytest.mark.parametrize("visits", [2, 3, 7])
@pytest.mark.parametrize("at_a_time", [1, 5, 400])
def test_keys_that_come_a_few_times_give_way_to_a_sensor_and_never_page(visits, at_a_time):
    keys = [
        f"session {first + n}"
        for first in range(0, 400, at_a_time)
        for _ in range(visits)
        for n in range(at_a_time)
    ]
    for n in range(600):  # they go on coming while the sensor finds its feet
        keys += ["sensor"] * (n % 10 == 0) + [f"late {n // visits}"] * (at_a_time < 400)
    records = timed((START_MS + 1_000 * n, key) for n, key in enumerate(keys))
    processor, outcome = run(records, max_partition_channels=100, publish_silence=True)
    assert outcome.events == []
    assert processor.streams.bank_of("sensor").state("sensor").count > 50

    def open_after_a_month():
        episodes = processor.view().open_episodes(Watermark(START_MS + 720 * HOUR_MS))
        return [episode.stream for episode in episodes]

    assert open_after_a_month() == ["sensor"]
    processor = processor.reconfigured(config_from(evict_after_s=3_600))
    later = timed(every_second(["other"], 10_000, 30_000))
    processor.process([(len(records) + offset, *rest) for offset, *rest in later])
    assert list(processor.streams.channels) == ["other"]
    assert open_after_a_month() == ["sensor", "other"]


def test_a_sensor_that_returns_from_eviction_is_missed_however_briefly_it_stays():
    rows = every_second("ab", 0, 100) + every_second("a", 100, 8_000)
    processor, outcome = run(timed(rows + every_second("ab", 8_000, 8_010)), evict_after_s=3_600)
    episodes = processor.view().open_episodes(Watermark(START_MS + 48 * HOUR_MS))
    assert (outcome.evicted, sorted(episode.stream for episode in episodes)) == (1, ["a", "b"])


def test_a_fleet_just_over_the_cap_is_mostly_watched():
    rows = every_second([f"s{n}" for n in range(120)], 0, 100)
    processor, _ = run(timed(rows), max_partition_channels=100)
    assert sum(processor.streams.banks[1, 0].overview().count >= 10) >= 90


def test_when_established_streams_fill_the_cap_a_new_one_is_rejected_and_they_go_on():
    wide = [(b"wide", b"[1, 2, 3]")] * 8
    messages = [*wide, (b"late", b"[1, 2]"), (b"wide", b"[1, 2, 3, 4, 5]"), (b"small", b"1")]
    processor, outcome = run(as_records(messages), max_partition_channels=4)
    ((cause, key),) = [(event.cause, event.key.data) for event in outcome.events]
    assert (cause, key) == ("too_many_streams", "late")
    assert {s: len(names) for s, names in processor.streams.channels.items()} == {
        "wide": 3,
        "small": 1,
    }
    assert processor.streams.bank_of("wide").state("wide").count == 9
    assert "add partitions" in outcome.notices[0][1]


@pytest.mark.parametrize(("silent_s", "kept"), [(3_500, True), (7_400, False)])
@pytest.mark.parametrize("stops_at_s", [100, 3_500, 3_700])
def test_an_idle_stream_goes_after_one_to_two_idle_times(stops_at_s, silent_s, kept):
    rows = every_second("ab", 0, stops_at_s) + every_second("a", stops_at_s, stops_at_s + silent_s)
    processor, outcome = run(timed(rows), evict_after_s=3_600)
    assert ("b" in processor.streams.channels, outcome.evicted) == (kept, 0 if kept else 1)


@pytest.mark.long
def test_eviction_can_be_turned_off():
    rows = every_second("ab", 0, 10) + [(START_MS + n * 24 * HOUR_MS, "a") for n in range(600)]
    assert [run(timed(rows), evict_after_s=s)[1].evicted for s in (0, 3_600)] == [0, 1]


@pytest.mark.parametrize("wrong_ms", [FAR_FUTURE_MS, -1])
@pytest.mark.parametrize("length", [1, 2_000])
def test_records_with_a_wrong_date_evict_nobody(wrong_ms, length):
    # The slow stream is unheard in the period that has just begun, so an early end would take it.
    before = every_second(["fast", "slow"], 0, 3_000) + every_second(["fast"], 3_000, 4_000)
    rows = before + [(wrong_ms, "wrong")] * length + every_second(["fast"], 4_000, 5_000)
    processor, outcome = run(timed(rows), evict_after_s=3_600)
    assert state_of(processor)["facts"]["unheard"]["slow"]
    assert outcome.evicted == 0


def test_a_live_sensor_with_a_clock_in_1970_stays_and_an_outage_evicts_nobody():
    rows = []
    for start_s in (0, 10**7, 10**8):
        for at_ms, key in every_second("abc", start_s, start_s + 4_000):
            rows.append((0 if key == "c" else at_ms, key))
    assert run(timed(rows), evict_after_s=3_600)[1].evicted == 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cap", [5, 12])
@pytest.mark.mostly_long
def test_evictions_are_the_same_under_any_batch_split_and_any_save(seed, cap):
    chance, records = random.Random(seed), []
    for offset in range(3_000):
        lasting = f"s{offset // 700 * 2 + chance.randrange(3)}"
        key = lasting if chance.random() < 0.8 else f"once {chance.randrange(150)}"
        level = 50 * (offset // 350 % 2)
        fields = {name: level + chance.gauss() for name in "ab"[: 1 + (chance.random() < 0.01)]}
        at_ms = FAR_FUTURE_MS if chance.random() < 0.01 else START_MS + 1_000 * offset
        records.append((offset, at_ms, key.encode(), json.dumps(fields).encode()))
    settings = {"max_partition_channels": cap, "evict_after_s": 300, "rule": "fixed", "burn_in": 10}
    whole, outcome = run(records, **settings)
    assert outcome.evicted > 50
    assert "s0" not in whole.streams.channels
    kinds = {type(event).__name__ for event in outcome.events}
    assert kinds == ({"AlarmEvent", "RejectEvent"} if cap == 5 else {"AlarmEvent"})

    processor, events = in_pieces(records, config_from(**settings), seed)
    assert events == outcome.events
    assert state_of(processor) == state_of(whole)


def test_a_lower_cap_drops_newcomers_and_then_the_longest_silent():
    processor, _ = run(timed(enumerate(["old"] * 8 + ["busy"] * 8 + ["once", "twice", "twice"])))
    processor = processor.reconfigured(config_from(max_partition_channels=1))
    assert list(state_of(processor)["channels"]) == ["busy"]
