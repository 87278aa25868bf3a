"""`okaff inspect`, and the signs of misread messages that it shares with the worker."""

import json
import random
import tomllib
from collections import defaultdict
from unittest.mock import Mock

import pyarrow
import pytest
from pyarrow import parquet

from okaff_service.cli import inspect, main
from okaff_service.inspection import Lookout, Survey, signs_in
from tests.service.processing import config_from
from tests.service.test_ambiguity import counts, messages, run
from tests.support.readings import as_records
from tests.support.world import World

START_S = 1_700_000_000


def noisy(make, count=120):
    chance = random.Random(0)
    return [make(i, round(chance.gauss(), 3)) for i in range(count)]


def in_turns(field, labels, value="temp", gap=50):
    return noisy(lambda i, x: {field: labels[i % 2], value: x + gap * (i % 2)})


def shuffled(i, x):
    items = [{"what": "t", "reading": x}, {"what": "rpm", "reading": 900 + x}]
    return {"data": items[:: 1 if i % 3 else -1]}


def devices(i, x):
    items = [{"at": "a", "t": x, "rpm": 9}, {"at": "b", "t": 50 + x, "rpm": 7}]
    return {"data": items[:: 1 if i % 3 else -1]}


def signs(records, **settings):
    return Lookout(config_from(**settings)).see(records)


@pytest.mark.parametrize(
    ("documents", "settings", "streams"),
    [
        (
            in_turns("sensor_id", [7, 8], gap=0),
            {"id_field": "sensor_id"},
            [("7", "temp"), ("8", "temp")],
        ),
        (in_turns("room", "ab"), {"id_field": "room"}, [("a", "temp"), ("b", "temp")]),
        (in_turns("kind", "ab", "value"), {"item_name": "kind"}, [("k/a", "a"), ("k/b", "b")]),
        (
            noisy(shuffled),
            {"items": "data", "item_name": "what", "item_value": "reading"},
            [("k", "rpm", "t")],
        ),
        (
            noisy(devices),
            {"items": "data", "id_field": "at"},
            [("a", "rpm", "t"), ("b", "rpm", "t")],
        ),
    ],
)
def test_a_mixture_is_told_with_the_settings_that_mend_it(documents, settings, streams):
    records = messages(documents)
    (sign,) = signs(records)
    assert sign.settings == settings
    assert all(name in sign.text for name in settings)
    assert sorted(counts(run(records, **settings)[0])) == streams
    assert signs(records, **settings) == []


@pytest.mark.parametrize(
    "documents",
    [
        noisy(lambda i, x: {"mode": ("RUN", "IDLE")[i // 20 % 2], "t": x + 50 * (i // 20 % 2)}),
        noisy(lambda i, x: {"via": f"gateway {i % 2}", "id": f"m{i}", "t": x}),
        noisy(lambda i, x: {"level": "ab"[i % 2], "code": i % 2, "ts": START_S + i // 5, "t": x}),
        in_turns("metric", "ab", "value"),
        noisy(
            lambda i, x: [
                {"metric": name, "value": x + len(name), "ts": len(name) + 99 * i}
                for name in ("a", "b" * 50)
            ]
        ),
    ],
)
def test_sound_messages_give_no_sign(documents):
    assert signs(messages(documents)) == []


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (lambda i: f"01/02/2024 10:{i % 60:02}", "set date_order"),
        (lambda i: f"2023-11-14 10:00:{i % 60:02} CST", "set timezone"),
        (lambda i: START_S + i - 9_000 * (i % 2), "run backward"),
    ],
)
def test_times_that_are_misread_are_told(time, words):
    (sign,) = signs(messages(noisy(lambda i, x: {"ts": time(i), "t": x})))
    assert words in sign.text


def changes(op, key):
    rows = noisy(lambda i, x: {"id": i, "sensor_id": f"s{i % 3}", "t": x}, 300)
    values = (json.dumps({"op": op, "after": row}).encode() for row in rows)
    keys = (json.dumps({key: row[key]}).encode() for row in rows)
    return as_records(list(zip(keys, values, strict=True)))


def test_debezium_rows_that_are_keyed_by_their_id_name_the_connectors_setting():
    lookout, records = Lookout(config_from()), changes("c", "id")
    (sign,) = (sign for record in records for sign in lookout.see([record]))
    assert "message.key.columns" in sign.text
    assert "'sensor_id'" in sign.text
    assert signs(changes("c", "sensor_id")) == signs(changes("u", "id")) == []


def test_a_large_fleet_is_judged_by_a_few_keys_and_a_later_fault_is_found(monkeypatch):
    added, add = [], Survey.add
    monkeypatch.setattr(Survey, "add", lambda *both: added.append(add(*both)))
    lookout = Lookout(config_from())

    def told(rounds, sensors):
        values = [b'{"sensor": "s%d", "t": 1}' % (i % sensors) for i in range(rounds)]
        fleets = (
            [(0, 0, b"%d" % (n % 2_000), value) for n in range(2_000)] for value in values[:60]
        )
        quiet = [(0, 0, b"other", b"1")] * 2_000
        return [
            s.subject for batch in (*fleets, *[quiet] * (rounds - 60)) for s in lookout.see(batch)
        ]

    assert told(400, 1) == []
    assert told(60, 2) == ["mixed"]
    assert len(added) < 700


def test_a_worker_warns_once_for_a_topic(caplog):
    world = World(partitions=2, batch_records=30)
    for partition in world.cluster.partitions:
        partition.append([record[2:] for record in messages(in_turns("room", "ab"))])
    world.settle()
    assert caplog.text.count("set id_field to 'room'") == 1


def test_odd_values_do_not_stop_a_survey():
    chance = random.Random(0)
    odd = [
        None,
        True,
        "",
        "x",
        "1e400",
        1e308,
        -1e308,
        10**30,
        [],
        {},
        [1],
        "01/02/2024",
        "10:00",
        7,
    ]
    for _ in range(40):
        pools = {
            name: chance.sample(odd, 2) for name in ("ts", "sensor", "room", "a", "value", "m")
        }
        survey = Survey(config_from())
        for record in messages(
            [{n: chance.choice(p) for n, p in pools.items()} for _ in range(40)]
        ):
            survey.add(record)
        assert all(sign.text for sign in signs_in(survey))


@pytest.fixture
def inspected(tmp_path, capsys):
    def inspected(content, *flags, name="pump.jsonl"):
        text = content if isinstance(content, str) else "\n".join(map(json.dumps, content))
        (tmp_path / name).write_text(text, encoding="utf-8")
        assert main(["inspect", str(tmp_path / name), *flags]) == 0
        return capsys.readouterr().out

    return inspected


def suggested(output):
    return tomllib.loads(output.partition("Suggested settings:")[2])


def station(i, x):
    return {
        "sentAt": START_S + 60 * i,
        "seq": i,
        "unit": "C",
        "temp": 20.5 if i == 299 else 20 + x,
        "energy": 7_000 + 2 * i + x / 5,
        "wind": round(5 * x) % 360,
        "mode": ("RUN", "IDLE")[i // 100 % 2],
    }


def test_it_suggests_settings_and_then_shows_what_they_do(inspected, tmp_path):
    rows = noisy(station, 300)
    first = inspected([*rows, {"unit": "C"}])
    assert suggested(first) == {"time_field": "sentAt", "angles": ["wind"], "states": ["mode"]}
    for line in (
        "Time: none of their own",
        "bookkeeping: seq",
        "text: mode, unit",
        "no_channels: 1",
    ):
        assert line in first
    (tmp_path / "okaff.toml").write_text(first.partition("Suggested settings:")[2])
    second = inspected(rows, "--config", str(tmp_path / "okaff.toml"))
    assert suggested(second) == {}
    assert "sentAt; 2023-11-14 22:13:20 to 2023-11-15 03:12:20 UTC, about every 60 s" in second
    table = [" ".join(line.split()) for line in second.split("\n\n")[1].splitlines()]
    assert table[1].startswith("energy rate per hour 1 1")
    assert table[2:4] == ["mode state: RUN, IDLE 1 RUN", "temp level 1 20.5"]
    assert table[4].startswith("wind angle")


def test_a_long_table_is_told_its_key_and_its_states_can_be_watched(inspected):
    rows = (f"{START_S + i},s{i % 2},{'ab'[i // 50]},{i % 7}" for i in range(100))
    text = "\n".join(["time,sensor,mode,flow", *rows])
    assert suggested(inspected(text, name="a.csv"))["states"] == ["mode"]
    assert "--key sensor" in inspected(text, name="a.csv")
    output = inspected(text, "--key", "sensor", "--states", "mode", "--sample", "80", name="a.csv")
    assert "s1  (readings: 40)" in output
    assert "state: a, b" in output


def test_a_name_cannot_forge_a_line(inspected):
    assert "\x1b" not in (output := inspected([{"a\x1b[2J\nStreams: 9": 1}]))
    assert "\nStreams: 9" not in output


def test_each_topic_is_inspected_under_its_own_settings(monkeypatch, capsys, tmp_path):
    records = messages(in_turns("room", "ab"))
    sample = Mock(return_value={"a": [records], "b": [records, records], "c": [[]]})
    monkeypatch.setattr(inspect, "sample", sample)
    (tmp_path / "okaff.toml").write_text('[[topics]]\nmatch = "b"\nid_field = "room"')
    assert main(["inspect", "a,b,c", "--config", str(tmp_path / "okaff.toml")]) == 0
    assert sample.call_args.args[0].settings.input_topic == "a,b,c"
    first, _, second = capsys.readouterr().out.partition("\nb: 240 messages")
    assert suggested(first) == {"id_field": "room"}
    assert suggested(second.rpartition("\nc: ")[0]) == {"repartition": True}
    assert second.endswith("c: it holds no messages\n")


def test_a_folder_of_parquet_is_not_taken_for_a_topic(tmp_path, monkeypatch, capsys):
    (tmp_path / "data").mkdir()
    parquet.write_table(pyarrow.table({"flow": [1.5, 2.5]}), tmp_path / "data" / "0.parquet")
    monkeypatch.chdir(tmp_path)
    assert main(["inspect", "data"]) == 0
    assert "data: 2 rows" in capsys.readouterr().out


def test_a_missing_file_is_not_taken_for_a_topic(capsys):
    assert main(["inspect", "missing.csv.gz"]) == 2
    assert "cannot read missing.csv.gz" in capsys.readouterr().err


@pytest.mark.parametrize("is_dated", [True, False])
def test_items_that_share_a_name_and_a_time_are_a_mixture(is_dated):
    def message(i, x):
        time = {"ts": START_S + i} if is_dated else {}
        return {"m": [{"unit": unit, "name": "t", "value": x, **time} for unit in "ab"]}

    records = messages(noisy(message, 30))
    (sign,) = signs(records)
    assert "'t' more than once for one time: set id_field" in sign.text
    assert signs(records, id_field="unit") == []


def test_a_changing_number_beside_an_items_value_is_not_dropped_in_silence():
    def listed(field):
        return messages({"m": [{"name": "p", "value": 1, "alias": 3, field: i}]} for i in range(30))

    (sign,) = signs(listed("temp"))
    assert sign.text.startswith("the number 'temp' of the listed items changes")
    assert signs(listed("seq")) == signs(listed("temp"), message_format="json") == []


def test_a_code_of_quality_that_is_not_understood_is_told():
    records = messages({"m": [{"name": "p", "v": 1, "q": 192 if i else 0}]} for i in range(30))
    (sign,) = signs(records)
    assert "good_quality" in sign.text
    assert signs(records, good_quality="192") == []


def test_no_path_is_suggested_for_a_list_within_a_known_shape():
    device = {"end_device_ids": {"device_id": "d"}}
    payloads = noisy(lambda i, x: {"data": shuffled(i, x)["data"][:1]})
    (sign,) = signs(messages(device | {"uplink_message": {"decoded_payload": p}} for p in payloads))
    assert sign.settings == {}
    assert "set items to that list's path" in sign.text


def test_an_unknown_envelope_is_told_and_what_its_payload_needs_is_found_next(inspected):
    rows = noisy(lambda i, x: {"hops": 2, "body": json.dumps({"sentAt": START_S + i, "t": x})})
    assert "set payload_field to 'body'" in signs(messages(rows))[0].text
    assert suggested(inspected(rows)) == {"payload_field": "body", "time_field": "sentAt"}


def test_senders_that_share_a_topic_are_told_apart_by_their_envelopes(inspected):
    rows = in_turns("clientid", "ab", "payload")
    assert suggested(inspected(row | {"topic": "all"} for row in rows)) == {
        "id_field": "topic,clientid"
    }


def test_of_several_fields_that_might_name_a_lists_objects_the_one_that_helps_is_given(inspected):
    def message(i, x):
        items = shuffled(i, x)["data"]
        return {"data": [{"note": "" if i % 9 else "new"} | item for item in items]}

    assert suggested(inspected(noisy(message)))["item_name"] == "what"


def test_advice_that_would_reject_messages_is_not_given(inspected):
    rows = noisy(lambda i, x: {"sentAt": "soon" if i % 50 == 9 else START_S + i, "t": x})
    output = inspected(rows)
    assert "time_field" not in suggested(output)
    assert "no setting that was tried reads the sample better" in output


def test_a_setting_that_has_no_effect_is_reported(inspected):
    flags = "--exclude", "wind,wnid", "--time-field", "sentAt", "--item-value", "x"
    output = inspected(noisy(station), *flags, "--counters", "enrgy", "--context-channels", "temp")
    assert [line.strip() for line in output.splitlines() if "no effect" in line] == [
        f"{what} has no effect on this sample"
        for what in (
            "the setting item_value = 'x'",
            "'wnid' in exclude",
            "the setting counters = ['enrgy']",
        )
    ]


def test_a_stream_whose_records_have_differing_keys_needs_repartition():
    value = json.dumps({"id": "p1", "t": 1}).encode()
    records = as_records((b"%d" % n, value) for n in range(150))
    assert [sign.settings for sign in signs(records, id_field="id")] == [{"repartition": True}]
    assert signs(records, id_field="id", repartition=True) == []
    assert signs(as_records((None, value) for _ in range(150)), id_field="id") == []


def plants(sites, together, name="{site}/inverter/{n}"):
    """Each site has its own weather, a door, and inverters that wander with it or alone."""
    chance, walks = random.Random(0), defaultdict(float)
    for tick in range(150):
        for site in sites:
            for walk in (site, *((site, n) for n in range(5))):
                walks[walk] += chance.gauss()
            own = {f"{site}/weather": {"sun": walks[site]}, f"{site}/door": {"x": walks[site, 4]}}
            for n in range(4):
                level = walks[site if together else (site, n)]
                own[name.format(site=site, n=n)] = {"kw": (n + 1) * (level + chance.gauss(0, 0.3))}
            yield from ({"id": s, "ts": START_S + 60 * tick} | fields for s, fields in own.items())


@pytest.mark.parametrize(
    ("rows", "groups"),
    [
        (plants("abc", True), [{"match": "{site}/inverter/*", "context": ["{site}/weather"]}]),
        (plants("a", True, "inv1{n}"), [{"match": "inv*", "context": ["a/weather"]}]),
        (plants("abc", False), None),
    ],
)
def test_streams_that_are_alike_and_move_together_are_suggested_as_groups(inspected, rows, groups):
    settings = suggested(inspected(rows, "--key", "id"))
    assert settings.get("groups") == groups
    config_from(**settings)
