"""Members that send in awkward ways still get their peers, and none is lost, held up or missed."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest

from okaff_service.events import SilenceEvent
from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.groups import aligner, alignment
from okaff_service.pipeline.groups.records import POSITION
from okaff_service.pipeline.view import Watermark
from okaff_service.records import LearnOnly
from tests.service.processing import config_from, reloaded, state_of
from tests.service.test_peer_groups import MINUTE_MS, Site, departure, grouped, pumps, wave
from tests.support.fleets import GROUPS, INTERNAL, fleet, forwarded, internal_records, message
from tests.support.readings import ORIGIN, START_MS


def at(minute):
    return START_MS + round(minute * MINUTE_MS)


def uploads(members, ends, length=10, name="", off_minutes=0):
    """Each sends its last readings in one message, at the minutes that `ends` gives for it."""

    def upload(number, end):
        minutes = range(end - length + 1, end + 1)
        readings = [{"ts": at(minute + off_minutes), "flow": wave(minute)} for minute in minutes]
        return (
            at(end) + number,
            f"north/pump/{name}{number}".encode(),
            json.dumps(readings).encode(),
        )

    return sorted(upload(number, end) for number in range(members) for end in ends(number))


def staggered(number):
    return range(3 * number % 10, 120, 10)


def silent(site, minute):
    episodes = site.processor.view().open_episodes(Watermark(at(minute)))
    return sorted(episode.stream for episode in episodes if episode.kind == "silent")


@pytest.mark.parametrize("members", [3, 8])
@pytest.mark.parametrize("ends", [staggered, lambda number: range(9, 120, 10)])
def test_members_that_upload_many_readings_at_once_get_their_peers(members, ends):
    site = Site(uploads(members, ends))
    for stream in (f"north/pump/{number}" for number in range(members)):
        assert departure(site, stream, start=30) < 1e-6
        assert (np.diff(site.column(stream, "time_ms")) == MINUTE_MS).all()
        assert len(site.rows[stream]) > 110


def test_an_uploader_that_is_dead_or_has_a_wrong_clock_costs_the_others_no_peers():
    messages = uploads(6, lambda number: staggered(number)[: 5 if number == 0 else None])
    messages += uploads(1, staggered, name="x", off_minutes=600)
    messages += uploads(1, staggered, name="y", off_minutes=-600)
    site = Site(sorted(messages))
    assert departure(site, "north/pump/1", start=30) < 1e-6
    assert min(len(site.rows[f"north/pump/{name}"]) for name in (1, "x0", "y0")) >= 110


def test_a_long_upload_is_queued_only_in_part():
    site = Site(uploads(3, lambda number: [0, 400] + [800] * (number == 0), length=400))
    assert len(site.rows["north/pump/0"]) == 1_200 - 1 - alignment.MOST_QUEUED


def test_the_last_two_members_are_not_delayed_for_ever():
    site = Site(pumps([1] * 3, range(10)) + pumps([1] * 2, range(10, 15)))
    assert [len(site.rows[f"north/pump/{number}"]) for number in range(3)] == [15, 15, 10]


def test_a_member_whose_clock_stands_still_is_not_delayed():
    stopped = [message("north/pump/x", 0, at(minute) + 1, flow=minute) for minute in range(10)]
    assert len(Site(sorted(pumps([1] * 3, range(10)) + stopped)).rows["north/pump/x"]) == 10


@pytest.mark.parametrize("apart_ms", [1, 100])
def test_channels_that_come_in_messages_of_their_own_all_have_a_typical_value(apart_ms):
    site = Site(
        sorted(
            message(f"north/pump/{n}", at(m), at(m) + 10 * n + place * apart_ms, **{name: wave(m)})
            for m in range(20)
            for n in range(3)
            for place, name in enumerate(("flow", "heat"))
        )
    )
    for name in ("flow", "heat"):
        own, peers = (site.column("north/pump/0", c)[10:] for c in (name, f"peers.{name}"))
        assert peers == pytest.approx(own, nan_ok=True)


def test_a_quick_member_whose_clock_is_ahead_brings_about_no_round():
    quick = [
        message("north/pump/x", at(60 + n / 10), at(n / 10) + 1, flow=100) for n in range(30, 300)
    ]
    site = Site(sorted(pumps([1] * 12, range(30), phase_ms=5_000) + quick))
    assert 25 < len(site.rows["north/pump/*"]) <= 30


@pytest.mark.parametrize("off_minutes", [0, 60])
def test_a_reading_looks_at_few_members_however_large_its_group(off_minutes, monkeypatch):
    """Some members are quick, and half of the clocks may be wrong, so that no round can be held."""
    tries = []
    hold = alignment.Group._hold_round
    monkeypatch.setattr(alignment.Group, "_hold_round", lambda *a: tries.append(1) or hold(*a))
    messages = [
        message(f"north/pump/{n}", at(m + n % 2 * off_minutes) + n, at(m) + n, flow=1)
        for n in range(200)
        for m in np.arange(0, 6, 0.25 if n < 10 else 1)
    ]
    Site(sorted(messages))
    assert 0 < len(tries) < 6 * 20


def test_the_largest_numbers_fail_no_detector():
    site = Site(pumps([1] * 4, range(40), lambda number, minute, flow: 1.7e308 - number * 1e300))
    assert (site.events, len(site.rows["north/pump/0"])) == ([], 40)
    site = Site(pumps([1] * 3, range(40), lambda number, minute, flow: 1.7e308))
    reloaded(site.processor)
    assert site.column("north/pump/0", "peers.flow")[-1] == 1.7e308


def test_a_member_keeps_no_size_of_a_channel_that_it_has_lost():
    messages = (
        message(f"north/pump/{n}", at(minute), **{f"job{minute}": 1, "flow": 2})
        for minute in range(43)
        for n in range(3)
    )
    (group,) = state_of(Site(messages, max_channels=6).processor)["aligner"]["groups"]
    assert max(len(member["sizes"]) for member in group["members"].values()) <= 6


def test_members_are_known_by_their_ids_without_the_labels_of_an_instance(monkeypatch):
    monkeypatch.setattr(aligner, "_READINGS_A_REVIEW", 64)
    site = Site(groups=[{"match": "load,host.name=*,os=linux"}], counters="jobs")
    site.send(
        message(
            f"load,host.name={n},os=linux,process.pid={1 + m // 50}", at(m), jobs=n * 99 + 5 * m
        )
        for m in range(150)
        for n in range(4)
    )
    own, peers = (site.column("load,host.name=0,os=linux", c)[-9:] for c in ("jobs", "peers.jobs"))
    assert peers == pytest.approx(own)
    assert site.processor.state.aligner.member_counts() == {"load,host.name=*,os=linux": 4}


@pytest.mark.parametrize("silent_after_s", [70, 110])
def test_only_the_missing_member_has_its_silence_published(silent_after_s):
    others = [message(f"south/pump/{n % 2}", at(n / 240), flow=n % 7) for n in range(240 * 14)]
    messages = pumps([1] * 4, range(10)) + pumps([1] * 3, range(10, 14)) + others
    site = Site(sorted(messages), publish_silence=True, silent_after_s=silent_after_s)
    told = [(e.stream, e.phase) for e in site.events if isinstance(e, SilenceEvent)]
    assert told == [("north/pump/3", "opened")]


@pytest.mark.parametrize("split", [False, True])
def test_a_reading_that_goes_on_after_a_keep_alive_does_not_undo_it(split):
    site = Site(pumps([1] * 4, range(10), phase_ms=1), silent_after_s=30, split_channels=split)
    stream = "north/pump/0/flow" if split else "north/pump/0"
    readings = forwarded(pumps([1], [10]), site.config)
    alive = readings[0]._replace(
        timestamp_ms=at(10.6), names=(), values=[], stream="north/pump/0", use="alive"
    )
    readings.append(alive._replace(use="alive-split") if split else alive)
    late = [message(f"north/pump/{n}", at(10), at(10.7), flow=1) for n in (1, 2, 3)]
    site.processor.process(internal_records(readings + forwarded(late, site.config)))
    assert len(site.rows[stream]) == 11
    assert silent(site, 10.8) == []


def test_history_pages_nobody_and_the_live_readings_after_it_do():
    messages = fleet(fault=(400, 450))[: 6 * 650] + fleet()[6 * 650 :]
    # History is sent just before the live readings, many in each millisecond.
    records = [
        LearnOnly((offset, at(10.8) + offset // 20, key, value))
        if offset < 6 * 650
        else (offset, sent_ms, key, value)
        for offset, (sent_ms, key, value) in enumerate(messages)
    ]
    outgoing = PartitionProcessor(ORIGIN, grouped()).process(records).outgoing
    readings = sorted((reading for _, reading in outgoing), key=POSITION)
    events = PartitionProcessor(INTERNAL, grouped()).process(internal_records(readings)).events
    opened = [(e.stream, e.change_index) for e in events if e.phase == "opened"]
    assert opened == [("north/pump/0", 700)]


def test_a_group_keeps_its_scale_when_it_is_given_other_context():
    site = Site(pumps((1, 2, 3), range(30)) + pumps((1, 2, 3, 50, 60, 70, 80), range(30, 90)))
    other = config_from(groups=[GROUPS[0] | {"context": ["{site}/tide"]}])
    site.processor = site.processor.reconfigured(replace(other, forwards="all"))
    site.send(pumps((1, 2, 3, 50, 60, 70, 80), range(90, 120)))
    assert departure(site, "north/pump/0", start=60) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_no_mix_of_senders_loses_a_reading_or_depends_on_the_batches(seed):
    chance = random.Random(seed)
    config = grouped(publish_silence=True, silent_after_s=700)
    messages = uploads(5, lambda number: [e for e in staggered(number) if chance.random() > 0.1])
    for number in range(seed * 2):
        minutes = np.cumsum([chance.expovariate(1) for _ in range(100)])
        messages += [message(f"north/pump/x{number}", at(m), flow=wave(m)) for m in minutes]
    messages += [message("north/weather", at(minute), air=minute) for minute in range(120)]
    readings = forwarded(sorted(messages), config)
    records = internal_records(readings, size=23)
    whole = PartitionProcessor(INTERNAL, config)
    expected = whole.process(records)
    processor, events = PartitionProcessor(INTERNAL, config), []
    while records:
        size = chance.choice((1, 4, 9))
        events += processor.process(records[:size]).events
        records = records[size:]
        processor = reloaded(processor) if chance.random() < 0.5 else processor
    assert events == expected.events
    assert state_of(processor)["aligner"] == state_of(whole)["aligner"]
    assert state_of(processor)["facts"] == state_of(whole)["facts"]
    list(whole.work_aligned([], expected, last=True))
    counts = [whole.view().count(stream) for stream in whole.view().ids() if "*" not in stream]
    assert sum(counts) == sum(reading.use == "live" for reading in readings)
