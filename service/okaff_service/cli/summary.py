"""What `okaff alarms` and `okaff detect` share: a range of time, and episodes as lines."""

import json
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta

from okaff_service.cli.printing import csv_line
from okaff_service.cli.terminal import printable, write_line
from okaff_service.errors import UsageError
from okaff_service.outputs.review import NoisyStream, Review, ReviewedEpisode, TimeRange

_AGO = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?([smhdw])")
_UNITS_S = {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}
_NOISIEST_SHOWN = 10
"""A summary names so many of the streams that have the most episodes."""
_HEADINGS = ("severity", "size", "started (UTC)", "ended (UTC)", "how", "stream", "what")


def add_review_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--since",
        type=moment,
        metavar="TIME",
        help="Only alarms detected from then on: 2026-03-01T08:00 (UTC, unless it says), or an "
        "age such as 90m, 12h or 7d.",
    )
    parser.add_argument("--until", type=moment, metavar="TIME", help="Only those before then.")
    parser.add_argument(
        "--summary",
        action="store_true",
        help="Instead of the alarms, list the episodes that were open in that time, worst first, "
        "the silences and the noisiest streams.",
    )


def time_range(arguments: Namespace) -> TimeRange:
    since, until = arguments.since, arguments.until
    if since and until and since >= until:
        raise UsageError("--since must be earlier than --until")
    return TimeRange(since, until)


def moment(text: str) -> datetime:
    try:
        if ago := _AGO.fullmatch(text):
            return datetime.now(UTC) - timedelta(seconds=float(ago[1]) * _UNITS_S[ago[2]])
        given = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise ArgumentTypeError(
            f"{text!r} is neither a time, such as 2026-03-01T08:00, nor an age, such as 12h"
        ) from None
    return given if given.tzinfo else given.replace(tzinfo=UTC)


def print_review(review: Review, output_format: str) -> None:
    sections = {
        ("episode", "Episodes, worst first"): review.episodes,
        ("silence", "Silences"): review.silences,
    }
    print_episodes(sections, output_format)
    noisiest = review.noisiest[:_NOISIEST_SHOWN]
    if output_format == "jsonl":
        _print(_json_line("noisy", stream) for stream in noisiest)
    elif output_format == "table" and len(review.noisiest) > 1:
        several = len({stream.topic for stream in review.noisiest}) > 1
        rows = [(str(own.episodes), str(own.alarms), _name(own, several)) for own in noisiest]
        _print(
            ["", "Noisiest streams", *aligned([("episodes", "alarms", "stream"), *rows], (0, 1))]
        )


def print_episodes(
    sections: Mapping[tuple[str, str], Sequence[ReviewedEpisode]], output_format: str
) -> None:
    """Each section has a `type` for programs, and a title for people."""
    typed = [(kind, episode) for (kind, _), episodes in sections.items() for episode in episodes]
    if output_format == "jsonl":
        _print(_json_line(*one) for one in typed)
    elif output_format == "csv":
        _print([csv_line(["type", *ReviewedEpisode.model_fields])])
        for kind, episode in typed:
            fields = dict(episode) | {"channels": " ".join(episode.channels)}
            _print([csv_line([kind, *fields.values()])])
    else:
        several = len({episode.topic for _, episode in typed}) > 1
        for number, ((_, title), episodes) in enumerate(sections.items()):
            _print([""] * bool(number) + [f"{title}: {len(episodes) or 'none'}"])
            if episodes:
                _print(aligned([_HEADINGS, *(_cells(own, several) for own in episodes)], (1,)))


def aligned(rows: Sequence[Sequence[str]], numbers: Collection[int]) -> list[str]:
    """The lines of a table. The columns with `numbers` are aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    marks = [f"{'>' if n in numbers else '<'}{width}" for n, width in enumerate(widths[:-1])]
    return ["  ".join([*map(format, cells, marks), last]) for *cells, last in rows]


def _cells(episode: ReviewedEpisode, several_topics: bool) -> tuple[str, ...]:
    size = "" if not episode.size else f"{episode.size:,.{int(episode.size < 10)}f}"
    ended = _when(episode.ended_at) if episode.ended_by else "still open"
    how = "" if episode.ended_by == "unknown" else episode.ended_by or ""
    said = ": ".join(filter(None, (episode.by, episode.reason)))
    what = _name(episode, several_topics), printable(episode.summary + f" [{said}]" * bool(said))
    return episode.severity, size, _when(episode.started_at), ended, how, *what


def _name(item: ReviewedEpisode | NoisyStream, several_topics: bool) -> str:
    return printable(f"{item.stream} ({item.topic})" if several_topics else item.stream)


def _when(time: datetime | None) -> str:
    return time.isoformat(" ")[:19] if time else "unknown"


def _json_line(kind: str, item: ReviewedEpisode | NoisyStream) -> str:
    """It is ASCII, so no character of a name can command a terminal."""
    return json.dumps({"type": kind, **item.model_dump(mode="json")})


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        write_line(line, sys.stdout)
