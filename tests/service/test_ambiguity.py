"""Messages of one metric, and the states and times that depend on what a stream sent before."""

import json
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from okaff_service.ingest import Decoder
from okaff_service.ingest.files.restating import Restater
from okaff_service.pipeline import PartitionProcessor, take_snapshot
from okaff_service.pipeline.ambiguity.resolver import MOST_STATES
from tests.service import shaped
from tests.service.processing import config_from, in_pieces, state_of
from tests.support.readings import ORIGIN, as_records


def messages(documents, key=b"k"):
    return as_records([(key, json.dumps(document).encode()) for document in documents])


def run(records, **settings):
    processor, seen = PartitionProcessor(ORIGIN, config_from(**settings)), []
    processor.tap = lambda *columns: seen.extend(zip(*columns, strict=True))
    return processor, processor.process(records).events, seen


def counts(processor):
    view = processor.view()
    return {(one, *view.channels(one)): view.state(one).count for one in view.ids()}


def metrics(names, **more):
    return [{"metric": name, "value": i, **more} for i, name in enumerate(names)]


@pytest.mark.parametrize(
    ("documents", "settings", "expected"),
    [
        (metrics("a" * 90), {}, {("k/a", "a"): 90}),
        (metrics("abc" * 30), {}, {("k/a", "a"): 30, ("k/b", "b"): 30, ("k/c", "c"): 30}),
        (metrics("a" * 60 + "ab" * 20), {}, {("k/a", "a"): 80, ("k/b", "b"): 20}),
        (metrics("az" * 20, m=1), {}, {("k/a", "a", "m"): 20, ("k/z", "m", "z"): 20}),
        (metrics("ab" * 20), {"split_channels": True}, {("k/a", "a"): 20, ("k/b", "b"): 20}),
        (metrics("abc" * 20), {"exclude": "b"}, {("k/a", "a"): 20, ("k/c", "c"): 20}),
        (metrics("abc" * 20), {"include": "b"}, {("k/b", "b"): 20}),
        (metrics("ab" * 20), {"message_format": "json"}, {("k", "value"): 40}),
        ([metrics("ab")] * 20, {}, {("k/a", "a"): 20, ("k/b", "b"): 20}),
        (
            [{"op": "c", "after": row} for row in metrics("ab" * 20)],
            {},
            {("k/a", "a"): 20, ("k/b", "b"): 20},
        ),
    ],
)
def test_each_metric_of_a_key_is_watched_alone(documents, settings, expected):
    assert counts(run(messages(documents), **settings)[0]) == expected


@pytest.mark.parametrize("key", ["pump/temp", "pump.temp", "temp/pump", "temp"])
@pytest.mark.parametrize("count", [1, 40])
def test_a_key_that_names_the_metric_is_the_whole_id(key, count):
    assert counts(run(messages(metrics(["temp"] * count), key.encode()))[0]) == {
        (key, "value"): count
    }


def test_messages_of_one_metric_are_decoded_as_blocks():
    decoded = Decoder(config_from().decoding).decode_all(messages(metrics("az" * 20, m=-1)))
    assert decoded.singles == {}
    assert [(b.names, set(b.streams), b.values[0].tolist()) for b in decoded.blocks] == [
        (("a", "m"), {"k/a"}, [0, -1]),
        (("m", "z"), {"k/z"}, [-1, 1]),
    ]


def test_a_table_for_the_key_holds_for_its_metrics():
    tables = [{"match": "k", "silent_after_s": 7}, {"match": "*", "silent_after_s": 9}]
    view = run(messages(metrics("ab" * 20, m=1)), streams=tables)[0].view()
    assert [view.timeout_ms(stream) for stream in ("k/a", "k/b")] == [7_000, 7_000]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.mostly_long
def test_any_split_into_batches_resolves_alike(seed):
    chance, pairs = random.Random(seed), []
    for offset in range(3_000):
        number = offset // 1_000 * 2 + chance.randrange(6)
        odds = (0, 0.01, 0.5)[number % 3]
        value = 40 * (offset // 700 % 2) + chance.gauss()
        fields = {"metric": chance.choice("bc") if chance.random() < odds else "a", "value": value}
        if chance.random() < 0.02:
            odd = [{"x": 1}, {"metric": 7}, {"value": True}, {"s": chance.choice("pq")}]
            fields |= chance.choice([*odd, {"ts": 20231114}, shaped.prometheus("p", value, 0)])
        pairs.append((b"d%d" % number, json.dumps(fields).encode()))
    records = as_records(pairs)
    limits = {"max_partition_channels": (16, 99)[seed % 2], "evict_after_s": 0.6}
    config = config_from(rule="fixed", burn_in=10, features=8, states="s", **limits)
    processor, events = in_pieces(records, config, seed, sizes=(20, 50, 200))
    singly = PartitionProcessor(ORIGIN, config)
    outcomes = [singly.process(records[at : at + 15]) for at in range(0, len(records), 15)]
    assert events == [event for outcome in outcomes for event in outcome.events] != []
    assert state_of(processor) == state_of(singly)
    for notes in take_snapshot(processor).data["facts"].values():
        assert notes.keys() <= processor.streams.channels.keys()


def told(documents, **settings):
    events = run(messages(documents), **settings)[1]
    return [event.summary.rsplit(" ", 2)[0] for event in events]


def test_a_state_is_told_by_its_name():
    states = ["RUN"] * 500 + ["FAULT"] * 100 + ["RUN"] * 200
    assert told([{"state": state} for state in states], states="state") == [
        "state changed from RUN to FAULT at",
        "state returned to normal, RUN, at",
    ]
    cycle = (["RUN"] * 7 + ["IDLE"] * 5) * 80 + ["FAULT"] * 30
    assert told([{"state": s, "t": 1} for s in cycle], states="st*") == [
        "state changed from IDLE to FAULT at"
    ]
    assert told([{"open": i > 500} for i in range(550)]) == ["open changed from false to true at"]
    numbers = [False, *(20 + i % 3 + 20 * (i > 500) for i in range(550))]
    assert told(numbers)[0].startswith("value rose from 2")


@pytest.mark.parametrize(
    ("documents", "settings", "expected"),
    [
        ([True, False], {}, [[1], [0]]),
        ([{"ts": 1, "door": "front", "open": True}], {}, [[1]]),
        ([{"open": True, "t": 5}], {}, [[5]]),
        ([{"open": True, "t": 5}], {"states": "open"}, [[1, 5]]),
        ([{"s": name} for name in ("b", "a", " b", 7)], {"states": "s"}, [[0], [1], [0], [2]]),
        ([{"s": 7}, {"s": "?", "t": 1}, {"s": 9}], {"states": "*", "exclude": "t"}, [[7], [9]]),
        ([{"id": "x", "a": False, "b": "on"}], {"states": "*", "exclude": "a"}, [[0]]),
        ([{"values": [{"id": "Run", "v": True, "q": True}]}], {}, [[1]]),
    ],
)
def test_booleans_and_states_are_numbers(documents, settings, expected):
    assert [list(values) for _, _, values in run(messages(documents), **settings)[2]] == expected


@pytest.mark.parametrize(
    ("documents", "words"),
    [
        ([{"state": "FAULT"}], "in states"),
        ([{"a": True, "b": False}], "in states"),
        ([{"t": None, "ok": False}], "finite number"),
        ([{"t": 1}, {"online": True}], "where its stream has numbers"),
        ([21.5, False], "where its stream has numbers"),
    ],
)
def test_what_is_no_lone_boolean_is_rejected(documents, words):
    (reject,) = run(messages(documents))[1]
    assert reject.cause == "no_channels"
    assert words in reject.detail


def test_a_boolean_in_line_protocol_is_a_state_too():
    records = as_records([(None, b"door open=T\npump t=2,on=false")])
    assert [(s, list(values)) for s, _, values in run(records)[2]] == [("door", [1]), ("pump", [2])]
    assert list(run(records, states="on")[2][1][2]) == [0, 2]


def test_a_restated_reading_keeps_its_metric_its_state_and_its_instant():
    local = [f"2023-10-29 02:{minute}" for minute in ("10", "50", "10", "50")]
    documents = [
        {"at": at, "tagName": name, "v": 1.5, "s": "up", "ok": False}
        for at in local
        for name in "ab"
    ]
    own = {"time_field": "at", "timezone": "Europe/Berlin", "states": "s,ok"}
    decode, restater = Decoder(config_from(**own).decoding).decode, Restater("at")
    readings = [decode(key, value, 0)[0] for _, _, key, value in messages(documents)]
    processor, _, seen = run(as_records(list(map(restater.message, readings))), states="s,ok")
    assert counts(processor) == {("k/a", "a", "ok", "s"): 4, ("k/b", "b", "ok", "s"): 4}
    assert processor.view().state_names("k/b") == {"ok": ["false", "true"], "s": ["up"]}
    assert [ms / 60_000 % 1_440 for stream, ms, _ in seen if stream == "k/b"] == [10, 50, 70, 110]


def test_a_channel_has_only_so_many_states():
    processor, _, seen = run(messages([{"s": f"s{i}" * 99} for i in range(200)]), states="s")
    names = processor.view().state_names("k")["s"]
    assert (len(names), max(map(len, names)), seen[-1][2][0]) == (MOST_STATES, 100, MOST_STATES - 1)


@pytest.mark.parametrize(
    ("step_min", "sent_after_min", "form"),
    [
        (1, None, "%Y-%m-%dT%H:%M:%S"),
        (30, None, "%d.%m.%Y %H:%M"),
        (60, 0, "%Y%m%d%H%M%S"),
        (10, 180, "%Y-%m-%d %H:%M"),
    ],
)
def test_local_times_run_on_through_the_hour_that_repeats(step_min, sent_after_min, form):
    start, zone = datetime(2023, 10, 28, 22, tzinfo=UTC), ZoneInfo("Europe/Berlin")
    moments = [start + timedelta(minutes=m) for m in range(0, 360, step_min)]
    records = []
    for offset, moment in enumerate(moments):
        sent_s = 0 if sent_after_min is None else moment.timestamp() + 60 * sent_after_min
        value = json.dumps({"ts": moment.astimezone(zone).strftime(form), "t": offset})
        records.append((offset, int(sent_s * 1_000), b"k", value.encode()))
    seen = run(records, timezone="Europe/Berlin")[2]
    assert [time_ms for _, time_ms, _ in seen] == [1e3 * moment.timestamp() for moment in moments]


def test_eight_digits_are_a_day_unless_they_count_uptime():
    def times_s(field, counts):
        seen = run(messages([{field: count, "t": 1} for count in counts]))[2]
        return [time_ms / 1e3 for _, time_ms, _ in seen]

    days = [datetime(2023, 11, 14, tzinfo=UTC) + timedelta(days=n) for n in range(40)]
    for field, kind in (("ts", int), ("date", int), ("time", str)):
        written = [kind(f"{day:%Y%m%d}") for day in days]
        assert times_s(field, written) == [day.timestamp() for day in days]
    uptime = list(range(20_231_090, 20_231_140))
    assert times_s("ts", uptime) == uptime
