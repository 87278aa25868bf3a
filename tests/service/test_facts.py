"""One declaration is all that a new fact about streams needs."""

import pytest

from okaff_service.pipeline import PartitionProcessor, restore_processor, take_snapshot
from okaff_service.pipeline.state import Streams
from tests.service.processing import recipe_from, reloaded
from tests.support.readings import ORIGIN, as_records


@pytest.fixture
def declare(monkeypatch):
    usual = Streams.__init__

    def with_two_more(streams):
        usual(streams)
        streams.cadence_ms = streams.facts.numbers("cadence_ms", "d", 7.0)
        streams.muted_by = streams.facts.notes("muted_by")

    return lambda: monkeypatch.setattr(Streams, "__init__", with_two_more)


def two_streams():
    processor = PartitionProcessor(ORIGIN, recipe_from(max_partition_channels=3))
    processor.process(as_records([(b"a", b"[1, 2]"), (b"a", b"[1, 2]"), (b"b", b"1")]))
    return processor


def test_it_is_saved_and_then_forgotten_with_its_stream(declare):
    declare()
    processor = two_streams()
    streams = processor.streams
    streams.cadence_ms.by_row()[streams.facts.rows_of(["a", "b"])] = 1, 2
    streams.muted_by.update(a="ann", b="bo")

    processor = reloaded(processor)
    streams = processor.streams
    assert (streams.cadence_ms, streams.muted_by) == ({"a": 1, "b": 2}, {"a": "ann", "b": "bo"})
    processor.process([(3, 0, b"c", b"1")])  # it takes the newcomer's place, and its row
    assert (streams.cadence_ms, streams.muted_by) == ({"a": 1, "c": 7}, {"a": "ann"})


def test_a_checkpoint_from_before_it_gives_its_initial_value(declare):
    snapshot = take_snapshot(two_streams())
    declare()
    streams = restore_processor(ORIGIN, snapshot).streams
    assert (streams.cadence_ms, streams.muted_by) == ({"a": 7, "b": 7}, {})
