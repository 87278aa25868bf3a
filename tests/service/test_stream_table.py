"""One declaration is all that a new column of the stream table needs."""

import pytest

from okaff_service.pipeline import PartitionProcessor, restore_processor, take_snapshot
from okaff_service.pipeline.state import PartitionState
from tests.service.processing import config_from, reloaded
from tests.support.readings import ORIGIN, as_records


@pytest.fixture
def declare(monkeypatch):
    usual = PartitionState.__init__

    def with_two_more(state, profiles):
        usual(state, profiles)
        state.cadence_ms = state.table.column("cadence_ms", "d", 7.0)
        state.muted_by = state.table.notes("muted_by")

    return lambda: monkeypatch.setattr(PartitionState, "__init__", with_two_more)


def two_streams():
    processor = PartitionProcessor(ORIGIN, config_from(max_partition_channels=3))
    processor.process(as_records([(b"a", b"[1, 2]")] * 8 + [(b"b", b"1")]))
    return processor


def test_it_is_saved_and_then_forgotten_with_its_stream(declare):
    declare()
    processor = two_streams()
    processor.state.cadence_ms.by_slot[processor.state.table.slots_of(["a", "b"])] = 1, 2
    processor.state.muted_by.update(a="day shift", b="night shift")

    processor = reloaded(processor)
    state = processor.state
    assert state.cadence_ms == {"a": 1, "b": 2}
    assert state.muted_by == {"a": "day shift", "b": "night shift"}
    processor.process([(9, 0, b"c", b"1")])  # it takes the newcomer's place, and its slot
    assert (state.cadence_ms, state.muted_by) == ({"a": 1, "c": 7}, {"a": "day shift"})


def test_a_checkpoint_from_before_it_gives_its_initial_value(declare):
    snapshot = take_snapshot(two_streams())
    declare()
    state = restore_processor(ORIGIN, snapshot).state
    assert (state.cadence_ms, state.muted_by) == ({"a": 7, "b": 7}, {})
