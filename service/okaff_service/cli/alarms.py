"""Print the alarm topic, and follow it."""

import logging
import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime, timedelta

from okaff_service.cli.flags import add_settings, settings_from
from okaff_service.cli.printing import add_format_flag, detected_at, print_alarm
from okaff_service.cli.terminal import note, watch_for_stop
from okaff_service.errors import UsageError
from okaff_service.events import AlarmEvent, SilenceEvent
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.follower import AlarmFollower
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.setting_types import Patterns

_AGO = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?([smhdw])")
_UNITS_S = {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}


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
    parser.add_argument(
        "--since",
        type=_moment,
        metavar="TIME",
        help="Only alarms detected from then on: 2026-03-01T08:00 (UTC, unless it says), or an "
        "age such as 90m, 12h or 7d.",
    )
    parser.add_argument("--until", type=_moment, metavar="TIME", help="Only those before then.")
    add_settings(parser, ClusterSettings, without=("input_topic", "reject_topic", "partitions"))


def run(arguments: Namespace) -> None:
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


def _warn_of_lost(lost_until: datetime | None, since: datetime | None) -> None:
    if lost_until and (since is None or since < lost_until):
        reach = lost_until.isoformat("T", "seconds")
        note(f"okaff: the alarm topic reaches back only to {reach}", logging.WARNING)


def alarm_filter(arguments: Namespace) -> Callable[[AlarmEvent | SilenceEvent], bool]:
    since, until, streams = arguments.since, arguments.until, Patterns(arguments.stream or ["*"])
    if since and until and since >= until:
        raise UsageError("--since must be earlier than --until")

    def wanted(alarm: AlarmEvent | SilenceEvent) -> bool:
        moment = detected_at(alarm)
        return (
            bool(streams.first(alarm.stream))
            and arguments.topic in (None, alarm.source.topic)
            and (since is None or (moment is not None and moment >= since))
            and (until is None or (moment is not None and moment < until))
        )

    return wanted


def _moment(text: str) -> datetime:
    try:
        if ago := _AGO.fullmatch(text):
            return datetime.now(UTC) - timedelta(seconds=float(ago[1]) * _UNITS_S[ago[2]])
        moment = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise ArgumentTypeError(
            f"{text!r} is neither a time, such as 2026-03-01T08:00, nor an age, such as 12h"
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
