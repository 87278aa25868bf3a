"""What would be watched in a sample, as lines for a person to read."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import Any

from okaff_service.channel_roles import Role, shown, unit_of
from okaff_service.ingest.times import to_datetime
from okaff_service.inspection.advice import Advice
from okaff_service.inspection.signs import Sign
from okaff_service.inspection.suggestions import Resample, idle_settings, suggestions
from okaff_service.inspection.survey import Seen
from okaff_service.inspection.trial import Sample, Trial, Watched

_SHOWN = 8
"""A list of streams, fields or formats is cut after so many entries."""

_CHANNELS_SHOWN = 40
"""The table of channels is cut after so many rows."""

_FEW_READINGS = 64
"""With fewer readings a stream than this, a counter may not have been recognised yet."""

_UNITS_MS = (("days", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1_000))

_TOLD_OTHERWISE = ("counter", "period_total", "angle")
"""Notices on these subjects are left out, since the table of channels says the same."""

_ROLES: dict[Role, str] = {"period_total": "not at all: a counter's last total"}


class Inspection:
    """Raises `DecoderUnavailable`."""

    def __init__(
        self, name: str, sample: Sample, resample: Resample, is_table: bool = False
    ) -> None:
        self._is_table = is_table  # A table's own reader reports its format and its time.
        self._name, self._messages = name, sum(map(len, sample.partitions))
        self._trial, self._resample = Trial(sample), resample
        self._survey, self._readings = self._trial.survey, self._trial.readings
        # By a channel's name and how it is watched, its latest value in each stream.
        self._channels: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
        for (stream, channel), watched in self._trial.channels.items():
            how = f"state: {_some(watched.states)}" if watched.states else _in_words(watched.role)
            self._channels[channel, how].append(self._last(stream, channel, watched))

    def lines(self, undated: str, notes: Iterable[str] = ()) -> Iterator[str]:
        """`undated` says what stands in for a time, and `notes` are a file's reader's."""
        trial, names = self._trial, {name for name, _ in self._channels}
        forms = [form for form, _ in self._survey.forms.most_common(_SHOWN)]
        read_as = f", read as {'; '.join(forms)}" if forms else ""
        what = "rows" if self._is_table else f"messages{read_as}"
        yield f"{self._name}: {self._messages:,} {what}"
        yield from self._about_streams()
        if self._readings:
            yield f"Time: {self._about_time(undated)}"
            yield from ("", *_aligned(self._channel_rows()), *self._about_counters())
        ignored = Advice(self._survey).ignored(names).items()
        yield from _section(
            "Ignored", [*(f"{why}: {_some(n)}" for why, n in ignored), *self._unread()]
        )
        notices = (text for about, text in trial.notices.items() if about not in _TOLD_OTHERWISE)
        yield from _section(
            "Notes", [*notes, *notices, *idle_settings(trial, self._resample, self._is_table)]
        )
        yield from _section("Suggested settings", _as_toml(suggestions(trial, self._resample)))

    def _last(self, stream: str, name: str, watched: Watched) -> str:
        role, states, _ = watched
        if not (series := self._trial.series.get((stream, name))) or role in _ROLES:
            return ""
        if states and (value := series[-1][1]) in range(len(states)):
            return states[int(value)]
        return f"{shown(role, series[-1][1]):.6g}{unit_of(role)}"

    def _about_streams(self) -> Iterator[str]:
        streams = self._trial.streams()
        yield f"Streams: {len(streams):,}"
        yield from (f"  {s}  (readings: {self._readings[s]:,})" for s in streams[:_SHOWN])
        if len(streams) > _SHOWN:
            yield f"  and {len(streams) - _SHOWN:,} more"

    def _about_time(self, undated: str) -> str:
        read = [seen for seen in self._survey.all_seen() if seen.is_read]
        times_ms = [seen.time_ms for seen in read if seen.time_ms is not None]
        if not times_ms:
            return f"none of their own, so {undated}"
        sources = Counter(_time_source(seen) for seen in read if seen.time_ms is not None)
        span = " to ".join(f"{to_datetime(end(times_ms)):%Y-%m-%d %H:%M:%S}" for end in (min, max))
        steps_ms = [
            later.time_ms - before.time_ms
            for own in self._survey.streams.values()
            for before, later in pairwise(own)
            if before.time_ms is not None and later.time_ms is not None
        ]
        pace = f", about every {_duration(median(steps_ms))}" if steps_ms else ""
        lacking = len(read) - len(times_ms)
        rest = f". Of {lacking:,} readings that have none, {undated}" if lacking else ""
        source = "" if self._is_table else f"{_some(list(sources))}; "
        return f"{source}{span} UTC{pace}{rest}"

    def _channel_rows(self) -> Iterator[list[str]]:
        yield ["channel", "watched as", "streams", "for example"]
        for (name, how), values in sorted(self._channels.items())[:_CHANNELS_SHOWN]:
            yield [name, how, f"{len(values):,}", next(filter(None, values), "")]
        if len(self._channels) > _CHANNELS_SHOWN:
            yield [f"and {len(self._channels) - _CHANNELS_SHOWN:,} more", "", "", ""]

    def _about_counters(self) -> Iterator[str]:
        if median(self._readings.values()) < _FEW_READINGS:
            yield "So few readings a stream may not show a counter; try a larger --sample."

    def _unread(self) -> list[str]:
        skipped = self._trial.skipped
        lines = [f"skipped, as deletes or absent values: {skipped:,}"] * bool(skipped)
        for cause, own in self._trial.rejects.items():
            example = f"such as number {own[0].source.offset}: {own[0].detail}"
            lines.append(f"rejected as {cause}: {len(own):,}, {example}")
        return lines


def _in_words(role: Role) -> str:
    return _ROLES.get(role) or role.replace("_", " ")


def _time_source(seen: Seen) -> str:
    is_own_field = seen.roles.time is not None and not seen.is_of_items
    return f"the field {seen.roles.time}" if is_own_field else "their own"


def _duration(length_ms: float) -> str:
    unit, size_ms = next((u for u in _UNITS_MS if abs(length_ms) >= 2 * u[1]), _UNITS_MS[-1])
    return f"{length_ms / size_ms:.3g} {unit}"


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else ""
    return ", ".join(names[:_SHOWN]) + more


def _aligned(rows: Iterable[list[str]]) -> list[str]:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _as_toml(signs: list[Sign]) -> list[str]:
    """Those of groups are tables, and so must come last."""
    lines: list[str] = []
    for sign in signs:
        lines.append(f"# {sign.text}")
        table: dict[str, Any] = sign.settings.get("groups", sign.settings)
        lines += ["[[groups]]"] * (table is not sign.settings)
        lines += [f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in table.items()]
    return lines or ["# none"]


def _section(title: str, lines: list[str]) -> list[str]:
    return ["", f"{title}:", *(f"  {line}" for line in lines)] if lines else []
