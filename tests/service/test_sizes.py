"""What is sent once a topic has refused something as too large."""

import json
from base64 import b64decode

import pytest

from okaff_service.events import AlarmEvent, RejectEvent
from okaff_service.runtime.kafka.worker.sizes import SizeLimits
from tests.support.readings import QUICK, as_records, uninterrupted


def limits_after_refusing(event, clock=lambda: 0.0):
    limits = SizeLimits(1_000_000, clock)
    limits.refused("small", len(event.model_dump_json()), alone=True)
    return limits


@pytest.mark.parametrize("original", [b"\xff\xfe" * 5_000, "é".encode() * 5_000])
def test_a_shortened_reject_still_quotes_the_start(original):
    (event,) = uninterrupted(as_records([(b"pump", original)]))
    data = limits_after_refusing(event).encode("small", event)
    value = RejectEvent.model_validate_json(data).value
    quoted = b64decode(value.data) if value.encoding == "base64" else value.data.encode()
    assert len(data) <= len(event.model_dump_json()) / 2
    assert (original[: len(quoted)], value.length) == (quoted, 10_000)
    assert len(quoted) > 1_000


def test_a_shortened_alarm_keeps_its_most_changed_channels():
    levels = [tick % 3 for tick in range(12)] + [1e3] * 10
    values = [json.dumps({f"c{n}": level * (n + 1) for n in range(20)}) for level in levels]
    event = uninterrupted(as_records([(b"pump", value.encode()) for value in values]), QUICK)[0]
    limits = limits_after_refusing(event)
    sent = AlarmEvent.model_validate_json(limits.encode("small", event))
    assert 1 < len(sent.channels) < len(event.channels)
    assert sent == event.model_copy(update={"channels": event.channels[: len(sent.channels)]})
    limits.refused("small", 2, alone=True)
    assert len(json.loads(limits.encode("small", event))["channels"]) == 1


def test_a_limit_holds_for_one_topic_and_for_a_while():
    (event,) = uninterrupted(as_records([(b"pump", b"{" * 5_000)]))
    now_s, whole = 0.0, event.model_dump_json().encode()
    limits = limits_after_refusing(event, lambda: now_s)
    assert limits.encode("other", event) == whole != limits.encode("small", event)
    now_s = 601.0
    assert limits.encode("small", event) == whole
