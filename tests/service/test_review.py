"""Events are folded into episodes, which are summed up and compared."""

import json
import random
import re
from unittest.mock import Mock

import pytest

from okaff_service.cli import alarms as alarms_command
from okaff_service.cli import main
from okaff_service.outputs.preview.comparison import compare
from okaff_service.outputs.review import Review, review
from okaff_service.pipeline.alerts.episodes import ListedEpisode
from tests.support.events import alarm, at, silence

DAY = [
    alarm("early", "opened", 1),
    alarm("early", "recovered", 2),
    alarm("long", "opened", 3),
    alarm("long", "worsened", 4, "critical", 40),
    alarm("long", "worsened", 5, "critical", 9),
    alarm("open", "opened", 6, "major", 12),
    silence("gone", "opened", 8, since=7),
    silence("back", "opened", 9, since=8, stream="long"),
    silence("back", "recovered", 11, since=8, stream="long"),
    alarm("long", "recovered", 12, "critical", 99),
    alarm("taken", "opened", 13, "major", 20, stream="long"),
    alarm(
        "taken",
        "recovered",
        14,
        "major",
        20,
        stream="long",
        ended_by="accept",
        by="Ana",
        reason="new pump",
    ),
    alarm("late", "opened", 20),
]


def ids(episodes):
    return [episode.id for episode in episodes]


def test_episodes_are_ranked_and_described_by_their_worst_alarm():
    found = review(DAY)
    assert ids(found.episodes) == ["long", "taken", "open", "late", "early"]
    long, taken, still_open = found.episodes[:3]
    assert (long.severity, long.size, long.kind, long.alarms) == ("critical", 40, "level_up", 3)
    assert long.summary == "long worsened at 4"
    assert (long.started_at, long.opened_at, long.ended_at) == (at(2.5), at(3), at(11.5))
    assert (long.ended_by, taken.ended_by, taken.ended_at) == ("recovery", "accept", at(14))
    assert (still_open.ended_by, still_open.ended_at) == (None, None)
    assert [(s.id, s.started_at, s.ended_at) for s in found.silences] == [
        ("gone", at(7), None),
        ("back", at(8), at(11)),
    ]
    assert [(n.stream, n.episodes, n.alarms) for n in found.noisiest[:2]] == [
        ("long", 3, 5),
        ("early", 1, 1),
    ]


def test_a_range_chooses_episodes_and_cuts_none_short():
    found, whole = review(DAY, at(10), at(13.5)), review(DAY)
    assert found.episodes == whole.episodes[:3]
    assert found.silences == whole.silences
    assert ids(review(DAY, at(15), at(16)).episodes) == ["open"]


@pytest.mark.parametrize("since", [None, at(10), at(13)])
def test_order_and_repeats_change_nothing(since):
    for seed in range(20):
        assert review(random.Random(seed).sample(DAY * 2, 2 * len(DAY)), since) == review(
            DAY, since
        )


def test_the_start_of_an_episode_whose_opening_is_lost_is_not_guessed():
    (long,) = review(DAY[3:5] + DAY[9:10]).episodes
    assert (long.started_at, long.opened_at, long.ended_at, long.size) == (None, None, at(11.5), 40)
    (only_end,) = review(DAY[9:10]).episodes
    assert (only_end.severity, only_end.alarms, only_end.started_at) == ("critical", 0, None)


def test_an_episode_with_no_end_is_over_once_its_stream_opens_another():
    events = [alarm(name, "opened", hour, stream="s") for name, hour in (("a", 1), ("b", 2))]
    events += [
        alarm("c", "opened", 3, stream="s", topic="other"),
        silence("d", "opened", 4, 3, "s"),
    ]
    assert {e.id: e.ended_by for e in review(events).episodes} == {
        "a": "unknown",
        "b": None,
        "c": None,
    }
    assert len(review(events).noisiest) == 2


def test_the_list_of_open_episodes_adds_some_and_ends_the_others():
    ms = at(0).timestamp() * 1e3
    listed = [
        ListedEpisode("old", "stuck", "critical", "stuck", "old", ms, size=0),
        ListedEpisode("long", "level_up", "critical", "rose", "long", ms),
        ListedEpisode("mute", "silent", "major", "no reading", None, ms),
    ]
    found = review(DAY[3:7], at(5.5), open_now=[("in", episode) for episode in listed])
    assert [(e.id, e.opened_at, e.ended_by) for e in found.episodes] == [
        ("long", at(0), None),
        ("old", at(0), None),
        ("open", at(6), "unknown"),
    ]
    assert [(s.stream, s.ended_by) for s in found.silences] == [("mute", None), ("gone", "unknown")]


def test_an_undated_episode_has_no_times():
    events = [alarm("a", phase, 1, dated=False) for phase in ("opened", "recovered")]
    (episode,) = review(events).episodes
    assert (episode.started_at, episode.ended_at, episode.ended_by) == (None, None, "recovery")
    assert not review(events, at(0)).episodes


def test_the_reviews_of_partitions_merge():
    parts = [review(e for e in DAY if (e.stream == "long") == side) for side in (True, False)]
    assert Review.of(e for part in parts for e in part.episodes + part.silences) == review(DAY)


def test_an_episode_does_not_end_before_it_last_worsened():
    """The recovery is dated by a channel that came back before another one failed."""
    end = alarm("a", "recovered", 9).model_copy(update={"changed_at": at(2)})
    events = [alarm("a", "opened", 1), end]
    assert review(events).episodes[0].ended_at == at(2)
    assert review([*events, alarm("a", "worsened", 5)]).episodes[0].ended_at == at(9)


def episode_events(name, start, end, stream="s"):
    return [
        alarm(name, "opened", start, stream=stream),
        alarm(name, "recovered", end, stream=stream),
    ]


def test_episodes_are_the_same_under_other_settings_if_they_overlap():
    before = episode_events("long", 1, 9) + episode_events("gone", 20, 22)
    after = episode_events("first", 2, 4) + episode_events("second", 6, 8)
    after += [*episode_events("elsewhere", 20, 22, "t"), silence("mute", "opened", 21, 20, "s")]
    added, removed, kept = compare(review(before), review(after))
    assert (ids(added), ids(removed)) == (["second", "elsewhere", "mute"], ["gone"])
    assert list(map(ids, kept)) == [["long", "first"]]


@pytest.fixture
def summary(monkeypatch, capsys):
    """`okaff alarms --summary`, on a topic that holds `DAY` and whatever else is given."""

    def summary(*flags, more=()):
        follower = Mock(caught_up=False, lost_until=lambda: None)
        follower.poll = lambda _: setattr(follower, "caught_up", True) or [*DAY, *more]
        monkeypatch.setattr(alarms_command, "AlarmFollower", lambda *_, **__: follower)
        status = main(["alarms", "--summary", *flags])
        return status, capsys.readouterr().out.splitlines()

    return summary


def test_the_summary_lists_episodes_silences_and_the_noisiest_streams(summary):
    _, lines = summary("--since", "2026-03-02T10:00", "--until", "2026-03-02T15:00")
    assert [re.split("  +", line.strip()) for line in lines[:5]] == [
        ["Episodes, worst first: 3"],
        ["severity", "size", "started (UTC)", "ended (UTC)", "how", "stream", "what"],
        [
            *("critical", "40", "2026-03-02 02:30:00", "2026-03-02 11:30:00", "recovery"),
            *("long", "long worsened at 4"),
        ],
        [
            *("major", "20", "2026-03-02 12:30:00", "2026-03-02 14:00:00", "accept"),
            *("long", "taken opened at 13 [Ana: new pump]"),
        ],
        ["major", "12", "2026-03-02 05:30:00", "still open", "open", "open opened at 6"],
    ]
    assert lines[6] == "Silences: 2"
    assert lines[lines.index("Noisiest streams") + 2].split() == ["3", "5", "long"]


def test_the_summary_is_filtered_by_the_id_that_a_stream_has_now(summary):
    more = [alarm("a", "opened", 1, stream="old"), alarm("a", "recovered", 2, stream="new")]
    more += [alarm("b", "opened", 1, stream="new", topic="other")]

    def found(*flags):
        rows = map(json.loads, summary("--format", "jsonl", *flags, more=more)[1])
        return [(row["type"], row["stream"], row.get("ended_by")) for row in rows]

    assert found("--stream", "old") == []
    wanted = [("episode", "new", "recovery"), ("noisy", "new", None)]
    assert found("--stream", "n*", "--topic", "in") == wanted


@pytest.mark.parametrize("output_format", ["table", "jsonl"])
def test_names_in_a_summary_cannot_command_the_terminal(summary, output_format):
    _, lines = summary("--format", output_format, more=[alarm("a\x1b[2J\x9b\n", "opened", 1)])
    assert all(line.isprintable() for line in lines)
    assert any("[2J" in line for line in lines)


@pytest.mark.parametrize("flag", ["--new", "--follow"])
def test_a_summary_does_not_follow(summary, flag):
    assert summary(flag) == (2, [])
