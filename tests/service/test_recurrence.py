"""Maintenance windows that repeat."""

import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from dateutil.rrule import rrulestr

from okaff_service.errors import UsageError
from okaff_service.events import AlarmEvent, SilenceEvent
from okaff_service.pipeline import PipelineConfig
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.streams.recurrence import Recurrence
from okaff_service.settings import load_settings
from tests.service.processing import config_from
from tests.service.sensors import after, kinds_at, log_of, sent, window

NIGHTS = {"start": "2026-01-05T22:00+01:00", "end": "2026-01-06T06:00+01:00"}


def held(times, stream="s", table=None, **settings):
    config = config_from(
        maintenance=[NIGHTS | {"repeat": "FREQ=DAILY"} | (table or {})], **settings
    )
    config = PipelineConfig.from_dict(config.to_dict())
    times_ms = np.array([datetime.fromisoformat(time).timestamp() * 1e3 for time in times.split()])
    return Profiles(config).maintenance.holds([stream] * len(times_ms), times_ms).tolist()


@pytest.mark.parametrize(
    "edges",
    [
        "2026-03-28T21:59+01 2026-03-28T22:00+01 2026-03-29T05:59+02 2026-03-29T06:00+02",
        "2026-10-24T21:59+02 2026-10-24T22:00+02 2026-10-25T05:59+01 2026-10-25T06:00+01",
        "2090-07-01T21:59+02 2090-07-01T22:00+02 2090-07-02T05:59+02 2090-07-02T06:00+02",
    ],
)
def test_both_ends_follow_the_local_clock(edges):
    berlin, inside = {"timezone": "Europe/Berlin"}, [False, True, True, False]
    assert held(edges, **berlin) == inside
    assert held(edges, table=berlin, timezone="Asia/Tokyo") == inside
    assert held(edges, streams=[{"match": "s"} | berlin]) == inside
    assert held(edges) != inside


def test_times_with_no_offset_are_each_sites_own():
    table = {"start": "2026-01-05T02:00", "end": "2026-01-05T03:00"}
    sites = [{"match": "de", "timezone": "Europe/Berlin"}, {"match": "jp", "timezone": "+09:00"}]
    # On that day Berlin has no 02:30.
    times = "2026-03-29T02:30+09 2026-03-29T03:30+02 2026-03-29T04:00+02"
    assert held(times, "jp", table, streams=sites) == [True, False, False]
    assert held(times, "de", table, streams=sites) == [False, True, False]


@pytest.mark.parametrize("end", ["COUNT=3", "UNTIL=20260107", "UNTIL=20260107T210000Z"])
def test_a_rule_may_end(end):
    times = " ".join(f"2026-01-0{day}T23:00+01" for day in range(4, 9))
    assert held(times, table={"repeat": f"RRULE:FREQ=DAILY;{end}"}) == [0, 1, 1, 1, 0]


@pytest.mark.parametrize(
    "rule",
    [
        "FREQ=HOURLY;INTERVAL=31",
        "FREQ=DAILY;INTERVAL=3;BYHOUR=6,18",
        "FREQ=WEEKLY;INTERVAL=2;BYDAY=MO,SA,SU;WKST=SU",
        "FREQ=MONTHLY",
        "FREQ=MONTHLY;INTERVAL=5;BYDAY=MO,TU,WE,TH,FR;BYSETPOS=-1",
        "FREQ=YEARLY;INTERVAL=2;BYWEEKNO=1,53;BYDAY=FR",
    ],
)
def test_a_chunk_has_the_windows_that_the_whole_rule_has(rule):
    start, hour_ms = datetime(2026, 1, 31, 6, tzinfo=UTC), 3_600_000
    starts = rrulestr(rule, dtstart=start).between(start, start + timedelta(days=9_000), inc=True)
    starts_ms = {time.timestamp() * 1e3 for time in (start, *starts)}
    near_ms = random.Random(0).choices(sorted(starts_ms)[:-1], k=30)
    times_ms = np.add.outer(near_ms, np.arange(-48, 48) * hour_ms).ravel()
    ends_ms, _ = Recurrence(rule, start, start + timedelta(hours=1), UTC).latest(times_ms)
    assert (times_ms < ends_ms).tolist() == [time in starts_ms for time in times_ms]


def test_a_wild_time_expands_nothing(monkeypatch):
    start = datetime(2026, 1, 1)
    monkeypatch.setattr(Recurrence, "_expand", lambda *_: pytest.fail("it was expanded"))
    rule = Recurrence("FREQ=HOURLY", start, start + timedelta(minutes=5), UTC)
    ends_ms, _ = rule.latest(np.array([np.nan, -9e18, 0, 2.5e14, 9e18, np.inf]))
    assert (ends_ms == -np.inf).all()


def test_a_change_in_every_window_pages_nobody_and_one_outside_does():
    seconds = np.arange(0, 6 * 3_600, 10)
    values = np.random.default_rng(0).normal(60, 1, len(seconds))
    values[(seconds % 3_600 >= 1_800) & (seconds % 3_600 < 2_400)] = 0
    values[seconds > 21_000] += 30
    records = log_of(sent("s", seconds.tolist(), values.tolist()))
    _, events = after(records, maintenance=[window(1_800, 2_400) | {"repeat": "FREQ=HOURLY"}])
    assert [(e.phase, e.channels[0].kind) for e in events if isinstance(e, AlarmEvent)] == [
        ("opened", "level_up")
    ]


def test_windows_that_touch_excuse_a_silence_as_one():
    table = window(600, 4_200) | {"repeat": "FREQ=HOURLY;COUNT=3"}
    processor, _ = after(log_of(sent("s", range(0, 600, 10))), maintenance=[table])
    assert kinds_at(processor, 11_420) == []
    assert kinds_at(processor, 11_440) == [("s", "silent")]


def test_windows_that_come_more_often_than_the_timeout_do_not_hide_a_silence():
    records = log_of(sent("s", range(0, 600, 10)), sent("other", range(0, 20_000, 20)))
    table = window(0, 60) | {"repeat": "FREQ=HOURLY"}
    processor, events = after(
        records, maintenance=[table], silent_after_s=7_200, publish_silence=True
    )
    assert [e.stream for e in events if isinstance(e, SilenceEvent)] == ["s"]
    assert kinds_at(processor, 20_000) == [("s", "silent")]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"repeat": ""}, "does not belong"),
        ({"repeat": "every sunday"}, "does not belong"),
        ({"repeat": "FREQ=DAILY\nEXDATE:20260101"}, "does not belong"),
        ({"repeat": "FREQ=SECONDLY"}, "FREQ must be"),
        ({"repeat": "FREQ=DAILY;INTERVAL=0"}, "INTERVAL takes"),
        ({"repeat": "FREQ=DAILY;COUNT=X"}, "COUNT takes"),
        ({"repeat": "FREQ=HOURLY;BYHOUR=25"}, "BYHOUR takes"),
        ({"repeat": "FREQ=MONTHLY;BYDAY=9MO"}, "BYDAY takes"),
        ({"repeat": "FREQ=WEEKLY;BYDAY=XX"}, "BYDAY"),
        ({"repeat": "FREQ=HOURLY;BYSETPOS=2"}, "not BYSETPOS"),
        ({"repeat": "FREQ=HOURLY;BYMINUTE=0,10,20,30,40"}, "120 windows a day"),
        ({"repeat": "FREQ=YEARLY;BYMONTH=2;BYMONTHDAY=30"}, "never occurs"),
        ({"repeat": "FREQ=DAILY;UNTIL=20200101"}, "before the start"),
        ({"repeat": "FREQ=DAILY;UNTIL=SOON"}, "write UNTIL"),
        ({"repeat": "FREQ=DAILY;UNTIL=20300101;COUNT=2"}, "not both"),
        ({"repeat": "FREQ=DAILY", "end": "9999-12-31T23:00Z"}, "a year at most"),
        ({"repeat": "FREQ=DAILY", "end": "2026-01-06T06:00"}, "timezone offset"),
        ({"repeat": "FREQ=DAILY", "timezone": "Mars"}, "no zone"),
        ({"timezone": "UTC"}, "only with repeat"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(table, cause):
    with pytest.raises(UsageError, match=cause):
        load_settings({"maintenance": [NIGHTS | table]})


def test_a_single_window_keeps_the_released_fingerprint():
    assert config_from(maintenance=[NIGHTS]).fingerprint() == "d98af6c64634fd04"
    repeating = config_from(maintenance=[NIGHTS | {"repeat": "FREQ=DAILY"}])
    assert repeating.fingerprint() != "d98af6c64634fd04"
