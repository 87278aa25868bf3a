"""Print the alarm topic and follow it, or sum up its episodes."""

import logging
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import UTC, datetime

from okaff_service.cli.flags import add_settings, settings_from
from okaff_service.cli.printing import add_format_flag, print_alarm
from okaff_service.cli.summary import add_review_flags, print_review, time_range
from okaff_service.cli.terminal import note, watch_for_stop
from okaff_service.errors import UsageError
from okaff_service.events import AlarmEvent, SilenceEvent
from okaff_service.outputs.review import Review, review, time_of
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.follower import AlarmFollower
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.setting_types import Patterns


def configure(parser: ArgumentParser) -> None:
    add_format_flag(parser)
    parser.add_argument("--new", action="store_true", help="Skip the alarms already there.")
    parser.add_argument(
        "--follow",
        action=BooleanOptionalAction,
        help="Wait for more alarms, or stop at the topic's end. Default: wait, unless --until is "
        "past.",
    )
    parser.add_argument(
        "--stream",
        action="append",
        metavar="PATTERN",
        help="Only these streams, such as 'north/*'. It may be repeated.",
    )
    parser.add_argument("--topic", metavar="NAME", help="Only the streams of this input topic.")
    add_review_flags(parser)
    add_settings(parser, ClusterSettings, without=("input_topic", "reject_topic", "partitions"))


def run(arguments: Namespace) -> None:
    if arguments.summary:
        _print_summary(arguments)
        return
    wanted, follow = alarm_filter(arguments), arguments.follow
    if follow is None:
        follow = arguments.until is None or arguments.until > datetime.now(UTC)
    clients = Clients(settings_from(arguments))
    stop_requested = watch_for_stop()
    with closing(AlarmFollower(clients, from_beginning=not arguments.new)) as follower:

        def print_until(done: Callable[[], bool]) -> None:
            while not stop_requested() and not done():
                for alarm in filter(wanted, follower.poll(0.1)):
                    print_alarm(alarm, arguments.format)

        print_until(lambda: follower.caught_up)
        if (arguments.since or arguments.until) and follower.caught_up and not arguments.new:
            _warn_of_lost(follower.lost_until(), arguments.since)
        print_until(lambda: not follow)


def _print_summary(arguments: Namespace) -> None:
    """The whole topic is read, since an episode in the range may have opened long before it."""
    if arguments.new or arguments.follow:
        raise UsageError("--summary reads the topic to its end, so it takes no --new or --follow")
    shown, is_wanted = time_range(arguments), _stream_filter(arguments)
    with closing(AlarmFollower(Clients(settings_from(arguments)), from_beginning=True)) as follower:

        def events() -> Iterator[AlarmEvent | SilenceEvent]:
            while not follower.caught_up:
                yield from follower.poll(0.1)

        found = review(events(), *shown)
        _warn_of_lost(
            follower.lost_until(), None, ", so episodes that opened earlier may be missing"
        )
    # Streams are chosen afterwards, since one that was renamed ends its episode under its new id.
    episodes = (e for e in found.episodes + found.silences if is_wanted(e.topic, e.stream))
    print_review(Review.of(episodes), arguments.format)
    if not found.silences:
        note("The alarm topic has silences only if the workers have publish_silence.")


def _warn_of_lost(lost_until: datetime | None, since: datetime | None, effect: str = "") -> None:
    if lost_until and (since is None or since < lost_until):
        reach = lost_until.isoformat("T", "seconds")
        note(f"okaff: the alarm topic reaches back only to {reach}{effect}", logging.WARNING)


def alarm_filter(arguments: Namespace) -> Callable[[AlarmEvent | SilenceEvent], bool]:
    shown, is_wanted = time_range(arguments), _stream_filter(arguments)
    return lambda alarm: is_wanted(alarm.source.topic, alarm.stream) and shown.holds(time_of(alarm))


def _stream_filter(arguments: Namespace) -> Callable[[str, str], bool]:
    streams = Patterns(arguments.stream or ["*"])
    return lambda topic, stream: arguments.topic in (None, topic) and bool(streams.first(stream))
