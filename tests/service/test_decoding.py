import json
import math
import random

import pytest

from okaff_service.ingest import Decoder, DecodingSettings, Rejected

KAFKA_MS = 1_600_000_000_000
INSTANT_MS = 1_700_000_000_000


def decode(value, key=b"pump", **settings):
    value = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
    return Decoder(DecodingSettings(**settings)).decode(key, value, KAFKA_MS)


def channels(value, **settings):
    ((_, _, names, values),) = decode(value, **settings)
    assert list(names) == sorted(names)
    return dict(zip(names, values, strict=True))


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (b"21.5", {"value": 21.5}),
        (b"\xef\xbb\xbf21.5\r\n", {"value": 21.5}),
        ({"value": "21.5"}, {"value": 21.5}),
        ([1, 2], {"values.0": 1, "values.1": 2}),
        ({"values": [1, 2]}, {"values.0": 1, "values.1": 2}),
        ({"b": 2, "a": 1}, {"a": 1, "b": 2}),
        ({"ts": 1, "seq": 4, "id": 7, "unit": "C", "ok": True, "imu": {"x": 0.1}}, {"imu.x": 0.1}),
        ({"a": None, "b": math.nan, "c": math.inf, "d": 10**400, "e": "1_0", "f": 1}, {"f": 1}),
    ],
)
def test_channels_are_the_finite_numbers(value, expected):
    assert channels(value) == expected


def test_bookkeeping_is_no_channel_and_can_date_a_reading():
    row = {"_id": {"$numberLong": "1004"}, "fCnt": 7, "__lsn": 9, "t": {"$numberDouble": "2.5"}}
    expected = [("pump", INSTANT_MS, ("t.$numberDouble",), [2.5])]
    assert decode(row | {"__source_ts_ms": INSTANT_MS, "__source_txId": 3}) == expected
    assert decode(row | {"at": {"$date": {"$numberLong": str(INSTANT_MS)}}}) == expected
    assert channels(row, include="fCnt,__lsn") == {"fCnt": 7, "__lsn": 9}


def test_include_and_exclude_override_the_guess():
    message = {"seq": 4, "temp": 20, "a[0]": 5, "imu": {"x": 1, "y": 2}}
    assert channels(message, include="seq, imu.*", exclude="imu.y") == {"seq": 4, "imu.x": 1}
    assert channels(message, exclude="imu,a[0]") == {"temp": 20}


@pytest.mark.parametrize(
    "written",
    [
        *(INSTANT_MS // 1000, INSTANT_MS, INSTANT_MS * 1000, INSTANT_MS * 10**6, "1700000000"),
        *("2023-11-14T22:13:20Z", "2023-11-14 22:13:20", "2023-11-14T23:13:20+01:00"),
        *("2023/11/14 22:13:20", "14.11.2023 23:13:20 CET", "Tue, 14 Nov 2023 10:13:20 PM GMT"),
        *(20231114221320, "20231114221320"),
    ],
)
def test_every_spelling_of_a_time_is_the_same_instant(written):
    assert decode({"Timestamp": written, "temp": 1}) == [("pump", INSTANT_MS, ("temp",), [1])]


@pytest.mark.parametrize("time", [{}, {"time": "noon"}, {"time": "12:00"}, {"ts": "01/02/2024"}])
def test_without_a_usable_time_the_kafka_timestamp_is_used(time):
    assert decode({"temp": 1, **time})[0][1] == KAFKA_MS


def test_chosen_fields_name_the_stream_and_the_time():
    message = {"meta": {"unit": 7}, "at": INSTANT_MS, "temp": 1}
    readings = decode(message, key=None, id_field="meta.unit", time_field="at")
    assert readings == [("7", INSTANT_MS, ("temp",), [1])]


@pytest.mark.parametrize("value", [None, b"null"])
def test_a_null_value_is_skipped(value):
    assert decode(value) == []


@pytest.mark.parametrize(
    ("value", "options", "cause"),
    [
        (b"{oops", {}, "malformed"),
        (b"", {}, "malformed"),
        (b"1,2", {}, "malformed"),
        (b'"\xff"', {}, "not_utf8"),
        (b"1", {"key": b"\xff"}, "not_utf8"),
        (b"1", {"key": None}, "no_stream_id"),
        (b"1", {"key": b"k" * 513}, "name_too_long"),
        ({"k" * 513: 1}, {}, "name_too_long"),
        ({"unit": "C", "temp": None}, {}, "no_channels"),
        ({"at": "noon", "temp": 1}, {"time_field": "at"}, "bad_time"),
        (b"123456", {"max_message_bytes": 5}, "too_large"),
        ([1, 2, 3], {"max_channels": 2}, "too_many_channels"),
        (b"[" * 20 + b"1" + b"]" * 20, {}, "too_deep"),
        (b"[" * 9_000, {}, "too_deep"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_reject_names_its_cause(value, options, cause):
    with pytest.raises(Rejected) as raised:
        decode(value, **options)
    assert raised.value.cause == cause


def test_mangled_messages_give_finite_readings_or_a_reject():
    chance = random.Random(0)
    sound = b'{"ts": "2023-11-14T22:13:20Z", "a": [1e308, -2, "3"], "b": {"c": null, "d": 4.5}}'
    outcomes = set()
    for _ in range(3_000):
        value = bytearray(sound)
        for _ in range(chance.randint(1, 3)):
            value[chance.randrange(len(value))] = chance.choice(b'019e-.,:"[]{}\\ \xff')
        try:
            for _, time_ms, _, values in decode(bytes(value)):
                assert all(map(math.isfinite, [time_ms, *values]))
                outcomes.add("read")
        except Rejected as rejected:
            outcomes.add(rejected.cause)
    assert outcomes >= {"read", "malformed", "not_utf8"}
