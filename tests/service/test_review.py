"""Events are folded into episodes."""

import random

import pytest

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
    alarm("taken", "recovered", 14, "major", 20, stream="long", ended_by="accept"),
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
