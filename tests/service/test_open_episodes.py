"""What is open now, and what an operator's commands and settings do to it."""

import json

import numpy as np
import pytest

from okaff_service.errors import UsageError
from okaff_service.pipeline.alerts.book import RECENT_ALARMS
from okaff_service.pipeline.view import Watermark
from okaff_service.records import LearnOnly
from okaff_service.settings import load_settings
from tests.service.processing import config_from, in_pieces, reloaded, state_of
from tests.service.sensors import after, at, kinds_at, log_of, open_at, probes, sent, window
from tests.service.test_episodes import CREEP, noisy


def stream_of(*stretches, name="s"):
    values = noisy(*stretches)
    return sent(name, range(len(values)), values.tolist())


def phases(events):
    return [event.phase for event in events]


FAULT = log_of(stream_of((60, 300), (66, 150), (100, 150), (60, 150)))


def test_an_episode_is_listed_with_its_latest_words_until_it_recovers():
    processor, (opened, worsened) = after(FAULT[:600])
    (episode,) = open_at(processor := reloaded(processor), 600)
    assert (episode.id, episode.kind, episode.severity) == (opened.id, "level_up", "critical")
    assert (episode.summary, episode.channels) == (worsened.summary, ("flow",))
    assert episode.since_ms == at(opened.index)
    assert kinds_at(processor, 700) == [("s", "level_up"), ("s", "silent")]
    processor.process(FAULT[600:])
    assert open_at(processor, 750) == []


@pytest.mark.parametrize(
    "settings", [{"min_change": 99}, {"accept_after_s": 60}, {"limit": 4.0, "rule": "adaptive"}]
)
def test_one_that_is_held_back_or_over_is_not_listed(settings):
    assert open_at(after(FAULT[:450], **settings)[0], 450) == []


@pytest.mark.parametrize(("action", "status"), [("accept", "monitoring"), ("reset", "warming")])
def test_a_command_ends_an_episode_and_the_stream_is_watched_from_its_new_level(action, status):
    records = log_of(stream_of((60, 300), (80, 500), (100, 50)))
    processor, _ = after(records[:450])
    assert processor.command(action, "s").changed
    processor = reloaded(processor)
    assert open_at(processor, 450) == []
    assert processor.view().state("s").status == status
    (alarm,) = processor.process(records[450:]).events
    assert (alarm.phase, alarm.change_index) == ("opened", 800)
    assert alarm.channels[0].before.level == pytest.approx(80, abs=1)


def test_accepting_a_healthy_stream_changes_nothing():
    processor, _ = after(FAULT[:200])
    before = state_of(reloaded(processor))
    assert not processor.command("accept", "s", Watermark(at(201))).changed
    assert state_of(processor) == before
    with pytest.raises(KeyError):
        processor.command("accept", "other")


def test_an_accepted_silence_is_missed_again_once_the_stream_has_sent():
    processor, _ = after(FAULT[:50])
    assert processor.command("accept", "s", Watermark(at(100))).changed
    assert open_at(processor, 1e6) == []
    processor.process(FAULT[50:51])
    assert kinds_at(processor, 100) == [("s", "silent")]


def test_an_accepted_dead_channel_stays_accepted():
    records = log_of(probes(lambda n: n >= 100, 300))
    processor, _ = after(records[:150])
    assert processor.command("accept", "s").changed
    processor.process(records[150:])
    assert open_at(processor, 300) == []


def test_a_command_forgets_a_stream_that_was_evicted_while_silent():
    processor, _ = after(log_of(sent("gone", range(20)), sent("s", range(600))), evict_after_s=100)
    view = processor.view()
    assert (view.knows("gone"), view.remembers("gone")) == (False, True)
    assert processor.command("accept", "gone").changed
    assert (view.remembers("gone"), open_at(processor, 600)) == (False, [])


def test_in_maintenance_a_stream_neither_alarms_nor_learns():
    work = [(60, 300), (0, 200), (60, 100)]
    records = log_of(stream_of(*work, name="pump/1"), stream_of(*work, name="fan"))
    processor, events = after(records, maintenance=[window(300, 500, "pump/*")])
    assert {event.stream for event in events} == {"fan"}
    unworked, _ = after([r for r in records if not at(300) <= r[1] < at(500)])
    states = [p.view().state("pump/1") for p in (processor, unworked)]
    assert states[0] == states[1]


def test_a_stream_may_begin_in_maintenance_and_a_fault_that_outlasts_it_is_told():
    processor, _ = after(FAULT[:10], maintenance=[window(0, 20), window(280, 350)])
    assert reloaded(processor).view().state("s").count == 0
    events = after(FAULT[:450], maintenance=[window(0, 20), window(280, 350)])[1]
    assert [(e.phase, e.changed_at.timestamp() * 1e3) for e in events] == [("opened", at(350))]


@pytest.mark.parametrize(
    ("toml", "complaint"),
    [
        ("[[maintenance]]\nstart = 2026-01-02T00:00:00Z\nend = 2026-01-01T00:00:00Z", "end after"),
        ("[[maintenance]]\nstart = 2026-01-01T00:00:00\nend = 2026-01-02T00:00:00Z", "timezone"),
        ("[[maintenance]]\nstart = 2026-01-01T00:00:00Z\nuntil = 1", "no setting until"),
        ('min_size = "big"', "min_size: give a number of 0 or more, or a percentage"),
        ("min_size = nan", "min_size"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(tmp_path, toml, complaint):
    (path := tmp_path / "okaff.toml").write_text(toml)
    with pytest.raises(UsageError, match=complaint):
        load_settings({}, path)


@pytest.mark.parametrize(
    ("min_size", "story"),
    [
        (3, ["opened", "worsened", "recovered"]),
        ("20", ["opened", "recovered"]),
        ("30%", ["opened", "recovered"]),
        (60, []),
        ("80%", []),
    ],
)
def test_min_size_is_in_usual_variation_or_percent(min_size, story):
    assert phases(after(FAULT, streams=[{"match": "s", "min_size": min_size}])[1]) == story


def test_an_episode_that_creeps_past_min_size_is_told():
    opened, recovered = after(log_of(sent("s", range(len(CREEP)), CREEP.tolist())), min_size=4.3)[1]
    assert (opened.test.name, recovered.episode) == ("min_size", opened.id)
    assert opened.channels[0].size >= 4.3


def test_min_duration_delays_an_opening_and_drops_a_shorter_episode_whole():
    records = log_of(stream_of((60, 300), (80, 95), (60, 300), (40, 200), (60, 100)))
    assert phases(after(records)[1]) == ["opened", "recovered"] * 2
    processor, events = after(records[:795], min_duration_s=100)
    assert (events, open_at(processor, 795)) == ([], [])
    opened, recovered = reloaded(processor).process(records[795:]).events
    assert (opened.phase, opened.change_index, opened.source.offset) == ("opened", 695, 795)
    assert (recovered.phase, recovered.episode) == ("recovered", opened.id)


def as_history(records, how, span):
    def old(record):
        return LearnOnly(record) if how == "learn_only" else (record[0], at(1e6), *record[2:])

    return [old(record) if record[0] in span else record for record in records]


@pytest.mark.parametrize("how", ["learn_only", "max_alarm_age_s"])
@pytest.mark.parametrize(
    ("span", "story"),
    [
        (range(750), []),
        (range(290), ["opened", "worsened", "recovered"]),
        (range(550), ["opened", "recovered"]),  # it is still wrong when live readings begin
        (range(400, 750), ["opened", "recovered"]),
    ],
)
def test_history_is_learned_from_and_pages_nobody(how, span, story):
    settings = {"max_alarm_age_s": 600} if how == "max_alarm_age_s" else {}
    processor, events = after(as_history(FAULT, how, span), **settings)
    assert phases(events) == story
    assert all(event.source.offset not in span for event in events[:-1])
    assert len({event.episode for event in events}) <= 1
    view = processor.view()
    assert bool(view.withheld("s", view.state("s"))[how]) == (len(story) < 3)


def test_an_episode_that_became_normal_in_history_is_not_told_later():
    records = log_of(stream_of((60, 300), (65, 400)))
    assert after(as_history(records, "learn_only", range(650)), accept_after_s=100)[1] == []


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_any_split_and_any_save_hold_back_the_same(seed):
    chance = np.random.default_rng(seed)

    def faults():
        return [
            (60 + n % 2 * chance.choice([3, 9, 30]), chance.choice([40, 120])) for n in range(7)
        ]

    records = log_of(*(stream_of((60, 200), *faults(), name=f"n{n}") for n in range(4)))
    records = as_history(records, "learn_only", {*range(1_100), *range(1_700, 1_900, 3)})
    settings = {
        "min_size": 4,
        "min_duration_s": 60,
        "accept_after_s": 100,
        "maintenance": [window(400, 450, "n1")],
    }
    whole, events = after(records, **settings)
    assert "opened" in phases(events)
    cut, again = in_pieces(records, config_from(**settings), seed)
    assert again == events
    assert state_of(cut) == state_of(whole)


def test_alarms_are_kept_with_when_they_were_raised_and_how_far_back_they_reach():
    records = [(n, at(5_000 + n), *rest) for n, _, *rest in FAULT[:450]]
    processor, (alarm,) = after(records)
    view = reloaded(processor).view()
    (kept,) = view.recent_alarms("s")
    assert (kept.raised_ms, json.loads(kept.text)["id"]) == (at(5_000 + alarm.index), alarm.id)
    assert view.alarms_lost_until_ms() is None

    others = [kept._replace(stream="other", raised_ms=at(9_000))] * RECENT_ALARMS
    processor.state.alerts.keep_recent(others)
    view = reloaded(processor).view()
    assert view.recent_alarms() == others
    assert view.recent_alarms("s") == [*others, kept._replace(offset=None)]
    assert view.alarms_lost_until_ms() == kept.raised_ms
