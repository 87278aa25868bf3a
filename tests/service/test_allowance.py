"""One stream cannot change its channels without limit."""

import pytest

from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.streams.channel_changes import CHANGES_AT_ONCE, RECORDS_A_CHANGE
from tests.service.processing import in_pieces, state_of
from tests.support.readings import ORIGIN, QUICK, as_records, plant_messages, uninterrupted


def new_names(count):
    return [(None, b"m f%d=1" % number) for number in range(count)]


@pytest.fixture
def spent():
    """A processor whose stream `m` has used up its allowance, in one message of 900 KB."""
    message = b"\n".join(line for _, line in new_names(82_000))
    processor = PartitionProcessor(ORIGIN, QUICK)
    return processor, processor.process(as_records([(None, message)]))


@pytest.mark.long
def test_one_message_of_new_names_is_limited_and_rejected_once_with_the_cause(spent):
    processor, outcome = spent
    assert 0.98 * CHANGES_AT_ONCE <= len(outcome.relearned) <= CHANGES_AT_ONCE
    watched = len(processor.streams.channels["m"])
    (reject,) = outcome.events
    assert reject.cause == "too_many_channels"
    assert f"'m' changes its channels too often, so the new one 'f{watched}'" in reject.detail


@pytest.mark.long
def test_known_channels_are_still_used_and_messages_earn_the_next_change(spent):
    processor, _ = spent
    records = as_records([(None, b"m f0=1,late=1")] * (RECORDS_A_CHANGE + 10))[1:]
    outcome = processor.process(records)
    assert outcome.readings == len(records)
    assert ["late" in names for _, names in outcome.relearned] == [True]
    assert 0 < sum(hasattr(event, "cause") for event in outcome.events) <= RECORDS_A_CHANGE + 2


def test_small_messages_are_limited_alike_under_any_split_and_cost_others_nothing():
    plant = plant_messages(streams=1, length=900)
    records = as_records(m for pair in zip(plant, new_names(900), strict=True) for m in pair)
    whole = PartitionProcessor(ORIGIN, QUICK)
    expected = whole.process(records)
    assert len(expected.relearned) <= CHANGES_AT_ONCE + 900 / RECORDS_A_CHANGE

    processor, events = in_pieces(records, QUICK, seed=0, sizes=(1, 30, 300))
    assert (events, state_of(processor)) == (expected.events, state_of(whole))
    others = [event for event in events if getattr(event, "stream", "m") != "m"]
    assert others == uninterrupted(records[::2], QUICK) != []


def test_a_stream_that_has_repaid_all_keeps_no_debt():
    processor = PartitionProcessor(ORIGIN, QUICK)
    records = as_records([(None, b"m a=1"), *[(None, b"m a=1,b=1")] * (RECORDS_A_CHANGE + 3)])
    processor.process(records[:-1])
    assert list(state_of(processor)["facts"]["debts"]) == ["m"]
    processor.process(records[-1:])
    assert not state_of(processor)["facts"]["debts"]
