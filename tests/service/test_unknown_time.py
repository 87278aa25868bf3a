"""Kafka gives a record that has no timestamp the number -1, which is no time in 1969."""

import pytest

from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from tests.service.processing import in_pieces, state_of
from tests.support.api import client_of, watch
from tests.support.readings import ORIGIN, START_MS, plant_messages, undated_messages
from tests.support.world import World


def unstamped(messages):
    return [(offset, -1, *message) for offset, message in enumerate(messages)]


def test_an_alarm_says_that_its_time_is_unknown_and_names_the_reading():
    records = unstamped(undated_messages(500))
    whole = PartitionProcessor(ORIGIN, PipelineConfig())
    outcome = whole.process(records)
    (alarm,) = outcome.events
    assert (alarm.dated, alarm.detected_at.timestamp(), outcome.backward_times) == (False, 0, 0)
    assert alarm.summary.endswith(" at reading 400")
    processor, events = in_pieces(records, PipelineConfig(), seed=0)
    assert (events, state_of(processor)) == ([alarm], state_of(whole))


def test_a_readings_own_time_still_dates_it():
    records = unstamped(plant_messages(streams=1, length=500))
    (alarm,) = PartitionProcessor(ORIGIN, PipelineConfig()).process(records).events
    assert (alarm.dated, alarm.changed_at.timestamp()) == (True, START_MS / 1e3 + 400)


def test_the_partitions_clock_goes_by_the_other_records():
    records = [(n, -1 if n % 3 else START_MS + n, b"s", b"1") for n in range(90)]
    processor = PartitionProcessor(ORIGIN, PipelineConfig())
    processor.process(records)
    assert processor.state.clock.now_ms == START_MS + 3 * 22


@pytest.mark.parametrize("path", ["/streams/pump", "/history?stream=pump", "/streams"])
def test_the_stream_is_neither_silent_nor_dated(path):
    world = World()
    world.partition.append([(b"pump", b"1")], timestamp_ms=-1)
    world.settle()
    watch(world)
    answer = client_of(world).get(path)
    (shown,) = answer.json().get("streams", [answer.json()])
    assert (shown["status"], shown["last_seen_at"]) == ("warming", None)
    assert world.metric("okaff_stream_readings_total", stream="pump") == 1
    assert world.metric("okaff_stream_last_reading_timestamp_seconds", stream="pump") is None
