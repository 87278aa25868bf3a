"""What `max_severity`, `dismiss` and the other commands do to a partition's state."""

from dataclasses import replace
from itertools import count, islice

import numpy as np
import pytest

from okaff_service.errors import UsageError
from okaff_service.events import SilenceEvent
from okaff_service.pipeline import EpisodeChanged, Intent
from okaff_service.pipeline.view import Watermark
from okaff_service.settings import load_settings
from tests.service.processing import reloaded, state_of
from tests.service.sensors import after, at, kinds_at, log_of, open_at, probes, sent
from tests.service.test_episode_ends import NORMAL, Pump, faulty, story

ANN = Intent(by="Ann", reason="a <b>flush</b>", at_ms=at(500))


def test_a_cap_holds_by_pattern_for_changes_bounds_and_silences():
    values = np.random.default_rng(0).normal([60] * 200 + [0] * 50).tolist()
    streams = (sent(name, range(250), values) for name in ("lab", "boiler", "pump"))
    processor, events = after(
        log_of(*streams, sent("clock", range(400))),
        max_severity="major",
        streams=[
            {"match": "lab", "max_severity": "minor"},
            {"match": "boiler", "max_severity": "critical"},
        ],
        bounds=[{"channel": "flow", "below": 9, "for_s": 30, "severity": "critical"}],
        publish_silence=True,
    )
    changes = {"lab": "minor", "pump": "major", "boiler": "critical"}
    silences = changes | {"boiler": "major"}
    assert len(events) == 6
    for event in events:
        wanted = silences if isinstance(event, SilenceEvent) else changes
        assert event.severity == wanted[event.stream]
    listed = open_at(processor, 400)
    assert {e.stream: e.severity for e in listed if e.kind == "silent"} == silences
    assert {e.stream: e.severity for e in listed if e.kind != "silent"} == changes
    assert processor.view().state("lab").episode.severity == "minor"


def test_a_capped_episode_worsens_only_by_what_the_cap_does_not_hide():
    def alarms(**settings):
        pump = Pump(**settings)
        pump.run(600)
        for level in (NORMAL + 8, NORMAL + 12, NORMAL + 80, NORMAL):
            pump.run(300, level)
        pump.check()
        return [(alarm.phase, alarm.severity, alarm.index // 300) for alarm in pump.alarms]

    assert alarms() == [
        ("opened", "major", 2),
        ("worsened", "critical", 3),
        ("worsened", "critical", 4),
        ("recovered", "critical", 5),
    ]
    assert alarms(max_severity="major") == [
        ("opened", "major", 2),
        ("worsened", "major", 4),
        ("recovered", "major", 5),
    ]


def test_a_reload_caps_what_is_open_and_a_bad_cap_is_refused():
    pump = faulty()
    pump.reload(max_severity="minor")
    assert [e.severity for e in pump.processor.view().decided_episodes()] == ["minor"]
    with pytest.raises(UsageError, match="'minor', 'major' or 'critical'"):
        load_settings({"streams": [{"match": "*", "max_severity": "ticket"}]})


def dismissed(**settings):
    """A pump whose rise of 20 has been dismissed, and is over."""
    pump = faulty(**settings)
    pump.command("dismiss")
    assert (story(pump.alarms), pump.listed()) == (["opened", "dismiss"], set())
    assert pump.run(200) + pump.run(300, NORMAL) == []
    return pump


@pytest.mark.parametrize("split_seed", [None, 1])
def test_a_dismissed_change_does_not_page_again_and_a_larger_one_does(split_seed):
    pump = dismissed(split_seed=split_seed)
    assert pump.run(100, 81) + pump.run(300, NORMAL) == []
    view = pump.processor.view()
    assert view.withheld("pump", view.state("pump"))["dismissed"] >= 2
    assert story(pump.run(100, 100) + pump.run(300, NORMAL)) == ["opened", "recovery"]
    pump.check()


def test_other_kinds_channels_and_streams_still_page():
    pump = dismissed()
    assert story(pump.run(50, 50) + pump.run(300, NORMAL)) == ["opened", "recovery"]
    pump.temp = 40
    assert story(pump.run(50)) == ["opened"]
    rows = np.random.default_rng(1).normal([60] * 200 + [80] * 20).tolist()
    assert "opened" in story(pump.send([{"flow": flow} for flow in rows], b"other"))


def test_dismissed_noise_stays_quiet_whatever_it_first_looks_like_and_hides_no_step():
    noise, streams = np.random.default_rng(0), [f"s{number}" for number in range(10)]
    processor, clock = after([])[0], count()

    def opened(readings, level=NORMAL, spread=1):
        seconds = list(islice(clock, readings))
        own = (sent(s, seconds, noise.normal(level, spread, readings).tolist()) for s in streams)
        events = processor.process(log_of(*own)).events
        return {event.stream for event in events if event.phase == "opened"}

    assert opened(400) | opened(100, spread=8) == set(streams)
    processor.command("dismiss", "*", intent=Intent(is_pattern=True))
    assert opened(400) | opened(150, spread=8) | opened(400) == set()
    assert opened(140, NORMAL + 15) == set(streams)


def test_a_dismissed_change_that_creeps_on_is_published_in_any_split():
    def crept(split_seed):
        pump = faulty(split_seed=split_seed)
        pump.command("dismiss")
        for level in np.linspace(80, 95, 30):
            pump.run(20, level)
        pump.run(100)
        pump.check()
        return pump

    whole, pieces = crept(None), crept(2)
    assert story(whole.alarms) == ["opened", "dismiss", "opened"]
    assert whole.alarms[-1].channels[0].after.level > 89
    assert (pieces.alarms, state_of(pieces.processor)) == (whole.alarms, state_of(whole.processor))


def test_a_reset_forgets_what_was_dismissed():
    pump = dismissed()
    (dismissal,) = pump.processor.view().dismissed("pump")
    assert (dismissal["change"]["channel"], dismissal["change"]["kind"]) == ("flow", "level_up")
    pump.command("reset")
    assert pump.processor.view().dismissed("pump") == []
    assert story(pump.run(200) + pump.run(40, 80)) == ["opened"]


@pytest.mark.parametrize("action", ["accept", "dismiss", "reset"])
def test_the_end_and_the_stream_record_who_why_and_when(action):
    pump = faulty()
    (end,) = pump.processor.command(action, "pump", intent=ANN).events
    assert (end.ended_by, end.by, end.reason) == (action, "Ann", ANN.reason)
    assert end.commanded_at.timestamp() * 1e3 == at(500)
    (command,) = reloaded(pump.processor).view().commands("pump")
    assert (command["by"], command["ended"][0]["id"]) == ("Ann", end.episode)
    pump.alarms.append(end)
    pump.check()

    pump.run(200)
    pump.run(20, 200)
    pump.reload(burn_in=51)
    assert (pump.alarms[-1].ended_by, pump.alarms[-1].by) == ("settings", None)


@pytest.mark.parametrize("action", ["accept", "dismiss", "reset"])
def test_a_command_for_an_episode_that_has_worsened_or_ended_changes_nothing(action):
    pump = faulty()
    (worse,) = pump.run(200, 200)
    before = state_of(pump.processor)
    with pytest.raises(EpisodeChanged, match=worse.id):
        pump.processor.command(action, "pump", intent=Intent(episode=worse.episode))
    assert state_of(pump.processor) == before
    assert pump.processor.command(action, "pump", intent=Intent(episode=worse.id)).events
    with pytest.raises(EpisodeChanged, match="Nothing is open"):
        pump.processor.command(action, "pump", intent=Intent(episode=worse.id))


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize(("only", "left"), [("change", "silent"), ("silence", "level_up")])
def test_a_silence_and_a_change_are_accepted_apart(only, left, by_name):
    processor, now = faulty().processor, Watermark(at(900))
    (meant,) = (episode for episode in open_at(processor, 900) if episode.kind != left)
    intent = Intent(episode=meant.latest) if by_name else Intent(only=only)
    assert processor.command("accept", "pump", now, intent).changed
    assert kinds_at(processor, 900) == [("pump", left)]
    assert bool(processor.view().accepted_silence("pump")) == (only == "silence")


def test_an_accepted_silence_is_remembered_until_the_stream_sends():
    pump, now = Pump(), Watermark(at(900))
    pump.run(50)
    assert not pump.processor.command("dismiss", "pump", now).changed
    (silence,) = open_at(pump.processor, 900)
    pump.processor.command("accept", "pump", now, ANN)
    assert reloaded(pump.processor).view().accepted_silence("pump")["by"] == "Ann"
    pump.run(1)
    assert pump.processor.view().accepted_silence("pump") is None
    with pytest.raises(EpisodeChanged):  # This is another silence.
        pump.processor.command("accept", "pump", now, Intent(episode=silence.latest))


def test_a_silent_channel_is_accepted_by_name_and_is_no_silence_of_the_stream():
    processor, _ = after(log_of(probes(lambda n: n > 100, 150)))
    (silence,) = open_at(processor, 150)
    assert processor.command("accept", "s", intent=Intent(episode=silence.latest)).changed
    assert (open_at(processor, 150), processor.view().accepted_silence("s")) == ([], None)


@pytest.mark.parametrize("action", ["accept", "reset"])
@pytest.mark.parametrize("evict_after_s", [0, 200])
def test_a_published_silence_ends_with_one_event_that_names_the_command(action, evict_after_s):
    streams = probes(lambda n: n > 100, 600), sent("gone", range(100))
    records = log_of(*streams, sent("gone", [600, 601]))
    settings = {"publish_silence": True, "evict_after_s": evict_after_s, "max_severity": "minor"}
    processor, openings = after(records[:-2], **settings)
    ends = processor.command(action, "*", intent=replace(ANN, is_pattern=True)).events
    assert {end.episode for end in ends} == {opening.id for opening in openings}
    assert [(end.stream, end.phase, end.ended_by, end.by, end.severity) for end in ends] == [
        (stream, "recovered", action, "Ann", "minor") for stream in ("gone", "s")
    ]
    assert processor.process(records[-2:]).events == []


def test_a_pattern_reaches_every_stream_that_it_matches():
    values = np.random.default_rng(0).normal([60] * 200 + [0] * 50).tolist()
    streams = [sent(name, range(250), values) for name in ("a/1", "a/2", "b/1")]
    processor, _ = after(log_of(*streams, sent("a/calm", range(250))))
    applied = processor.command("dismiss", "a/*", intent=Intent(is_pattern=True))
    assert (applied.matched, applied.affected) == (3, 2)
    assert [event.stream for event in applied.events] == ["a/1", "a/2"]
    assert kinds_at(processor, 250) == [("b/1", "level_down")]
