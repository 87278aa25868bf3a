"""Times with a zone's name and an offset, and times that are out of range."""

import json
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.ingest.files import FileOptions, FileReader
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from tests.support.readings import ORIGIN

KAFKA_MS = 1_600_000_000_000
ZONES = [
    *("UTC", "Europe/Paris", "Europe/London", "Europe/Istanbul", "America/Chicago"),
    *("America/New_York", "America/St_Johns", "America/Sao_Paulo", "Asia/Kolkata", "Asia/Manila"),
    *("Asia/Shanghai", "Asia/Kathmandu", "Australia/Adelaide", "Pacific/Guam", "Pacific/Chatham"),
]
FORMS = {
    "Go": "{t:%F %T %z %Z}",
    "Go with nanoseconds and its monotonic clock": "{t:%F %T}.000000000 {t:%z %Z} m=+12.000000301",
    "JavaScript": "{t:%a %b %d %Y %T} GMT{t:%z} (Australian Central Western Standard Time)",
    "JavaScript in German": "{t:%a %b %d %Y %T} GMT{t:%z} (Mitteleuropäische Normalzeit)",
    "Java's ZonedDateTime": "{iso}[{t.tzinfo.key}]",
    "Java's Date": "{t:%a %b %d %T} GMT{offset} {t:%Y}",
    "mail": "{t:%a, %d %b %Y %T %z (%Z)}",
    "git": "{t:%a %b %d %T %Y %z}",
    "name first": "{t:%F %T} {name} {t:%z}",
    "name joined": "{t:%F %T} {name}{offset}",
    "name joined to ISO": "{t:%FT%T}{name}{t:%z}",
    "name after a fraction": "{t:%F %T}.000000000 {name} {t:%z}",
    "offset in brackets": "{t:%d.%m.%Y %T} {name} (UTC{offset})",
    "twelve hours": "{t:%b %d, %Y %I:%M:%S %p} {name} {t:%z}",
    "twelve hours in .NET": "{t:%F %I:%M:%S}.0000000 {t:%p} {offset}",
    "region last": "{t:%F %T} {offset} {t.tzinfo.key}",
}


def moments(chance, count):
    for _ in range(count):
        at = datetime.fromtimestamp(chance.randrange(10**9, 2 * 10**9), UTC)
        yield at.astimezone(ZoneInfo(chance.choice(ZONES)))


def written(form, moment):
    iso, name = moment.isoformat(), moment.tzname()
    return form.format(t=moment, iso=iso, offset=iso[-6:], name=name if name.isalpha() else "AMT")


def in_a_message(text, **settings):
    value = json.dumps({"ts": text, "v": 1}).encode()
    ((_, time_ms, _, _),) = Decoder(DecodingSettings(**settings)).decode(b"s", value, KAFKA_MS)
    return time_ms


def in_a_batch(texts):
    """Many messages of one shape take a quicker way."""
    processor, times_ms = PartitionProcessor(ORIGIN, PipelineConfig()), []
    processor.tap = lambda _, own_ms, values: times_ms.extend(own_ms.tolist())
    values = (json.dumps({"ts": text, "v": 1}).encode() for text in texts)
    processor.process((n, KAFKA_MS, b"%d" % n, value) for n, value in enumerate(values))
    return times_ms


def in_a_file(folder, rows, header="time"):
    path, settings, notes = folder / "pump.tsv", DecodingSettings(), []
    path.write_text(f"{header}\tv\n" + "".join(f"{row}\t1.5\n" for row in rows), "utf-8")
    records = FileReader(path, settings, FileOptions(), notes.append).records()
    return [Decoder(settings).decode(k, v, at)[0][1] for _, at, k, v in records], notes


@pytest.mark.parametrize("form", FORMS)
def test_an_offset_gives_the_instant_whatever_name_is_beside_it(form, tmp_path):
    sent = sorted(moments(random.Random(form), 60))
    texts, expected = (
        [written(FORMS[form], at) for at in sent],
        [1e3 * at.timestamp() for at in sent],
    )
    assert list(map(in_a_message, texts)) == expected
    assert [in_a_message(text, timezone="Asia/Tokyo") for text in texts] == expected
    assert in_a_batch(texts) == expected
    assert in_a_file(tmp_path, texts)[0] == expected


@pytest.mark.parametrize(
    "form",
    [
        "{0}-{1:02}-{2:02} {3:02}:{4:02}:{5:02}",
        "{0}-{1:02}-{2:02}T{3:02}:{4:02}:{5:02}Z",
        "{2:02}.{1:02}.{0} {3:02}:{4:02}:{5:02}",
        "{0}/{1}/{2} {3}:{4:02}:{5:02} UTC",
        "{0}{1:02}{2:02}{3:02}{4:02}{5:02}",
    ],
)
def test_fields_are_a_time_just_where_datetime_says_so(form, tmp_path):
    chance, texts, expected = random.Random(form), [], []
    for number in range(300):
        fields = [
            chance.randint(1990, 2030),
            *(chance.randint(1, top) for top in (12, 31, 23, 58, 59)),
        ]
        if number > 20 and chance.random() < 0.3:
            fields[chance.randint(1, 5)] = chance.choice([0, 13, 24, 25, 32, 60, 61, 99])
        texts.append(form.format(*fields))
        try:
            expected.append(1e3 * datetime(*fields, tzinfo=UTC).timestamp())
        except ValueError:
            expected.append(KAFKA_MS)
    assert expected.count(KAFKA_MS) > 30
    assert list(map(in_a_message, texts)) == in_a_batch(texts) == expected
    assert in_a_file(tmp_path, texts)[0] == [at for at in expected if at != KAFKA_MS]


@pytest.mark.parametrize(
    ("text", "instant"),
    [
        ("2023-11-14 22:13:20 CET +0100", "2023-11-14T21:13:20Z"),
        ("2023-11-14 22:13:20 CET+1", "2023-11-14T21:13:20Z"),
        ("2023-11-14 22:13:20 GMT+1", "2023-11-14T21:13:20Z"),
        ("2023-11-14T22:13:20Z[UTC]", "2023-11-14T22:13:20Z"),
        ("Tue Nov 14 22:13:20 CET 2023", "2023-11-14T21:13:20Z"),
        ("2023-11-14 12:13:20 AMT -0400", "2023-11-14T16:13:20Z"),
        ("2023-11-14T24:00:00Z", "2023-11-15T00:00:00Z"),
        ("14.11.2023 24:00", "2023-11-15T00:00:00Z"),
        ("20231114240000", "2023-11-15T00:00:00Z"),
        ("2016-12-31T23:59:60.5Z", "2017-01-01T00:00:00.5Z"),
        ("2017-01-01 05:29:60 +0530 IST", "2017-01-01T00:00:00Z"),
        ("31.12.2016 23:59:60", "2017-01-01T00:00:00Z"),
    ],
)
def test_an_unusual_time_is_its_instant(text, instant):
    assert in_a_message(text) == 1e3 * datetime.fromisoformat(instant).timestamp()


@pytest.mark.parametrize(
    "clock",
    [
        *("99:99:99", "24:00:01", "24:01", "22:60", "22:13:60", "22:59:60Z", "23:59:61"),
        *("13:00 AM", "25:00 PM", "22:13:20+01:99", "22:13:20 +2400", "22:13:20 CET +0160"),
        *("22:13:20 CET-1", "22:13:20 MSK+2"),
    ],
)
def test_what_is_out_of_range_or_in_doubt_is_no_time(clock, tmp_path):
    text, sound = f"2023-11-14 {clock}", [f"2023-11-14 10:{n:02}:00+00:00" for n in range(40)]
    assert in_a_message(text) == in_a_batch([*sound, text])[-1] == KAFKA_MS
    with pytest.raises(Rejected, match="is not a time"):
        in_a_message(text, time_field="ts")
    times_ms, notes = in_a_file(tmp_path, [*sound, text])
    assert (len(times_ms), f"{text!r} is not a time" in " ".join(notes)) == (40, True)


@pytest.mark.parametrize("day", ["2023-11-14", "2023-11-14 00:00:00", "45244"])
@pytest.mark.parametrize("clock", ["10:99:00", "99:99:99", "99:00:00"])
def test_a_time_of_day_that_is_out_of_range_is_not_added_to_its_date(day, clock, tmp_path):
    clocks = [*(f"10:{n:02}:00" for n in range(40)), clock, "24:00:00"]
    times_ms, _ = in_a_file(tmp_path, [f"{day}\t{clock}" for clock in clocks], "date\ttime")
    midnight = datetime(2023, 11, 14, tzinfo=UTC)
    minutes = [*range(600, 640), 24 * 60]
    assert times_ms == [1e3 * (midnight + timedelta(minutes=n)).timestamp() for n in minutes]


def test_a_time_with_no_date_runs_on_past_24_hours(tmp_path):
    times_ms, _ = in_a_file(tmp_path, [f"{hour}:00:00" for hour in range(60)])
    assert times_ms == [3_600_000 * hour for hour in range(60)]
