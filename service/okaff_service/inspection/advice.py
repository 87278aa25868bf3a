"""What `okaff inspect` adds to the signs: why fields are ignored, and what else could be set."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.dates import is_date, is_time_of_day
from okaff_service.ingest.readings import number_from
from okaff_service.ingest.roles import matches, may_be_state, why_no_channel
from okaff_service.ingest.times import parse_time_ms
from okaff_service.inspection.signs import Sign, remedy_sign, signs_in
from okaff_service.inspection.survey import Seen, Survey
from okaff_service.pipeline.transforms.angles import looks_like_angle

_OF_A_TIME = re.compile(r"(?i:time|date|stamp)|(_at|At|_ts|Ts)$|^t$")

# With one of these set, the messages would have other fields.
_NEW_FIELDS = ("items", "payload_field")

_PLAUSIBLE_MS = (1e12, 4e12)
"""A number may be a reading's time if it lies between these, in the years 2001 to 2096."""


class Advice:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._seen = survey, survey.all_seen()
        self._values: defaultdict[str, list[Any]] = defaultdict(list)
        self._candidates: set[str] = set()
        self._states: set[str] = set()
        self._ids = set(survey.settings.id_fields())
        for stream, own in survey.streams.items():
            for seen in own:
                if seen.is_read or not seen.is_of_items:
                    self._take(stream, seen)

    def _take(self, stream: str, seen: Seen) -> None:
        self._candidates.update(seen.roles.channels)
        self._states.update(seen.roles.states)
        time = seen.fields.get(seen.roles.time or "")
        for name, value in seen.fields.items():
            is_text = type(value) is str
            if name != seen.roles.time and not (is_text and value == time):
                self._values[name].append(value)
            if is_text and f"/{stream}".endswith(f"/{value}"):
                self._ids.add(name)

    def ignored(self, channels: set[str]) -> dict[str, list[str]]:
        """By the reason, the fields that are neither the time nor among `channels`."""
        found = defaultdict(list)
        for name in sorted(self._values.keys() - channels):
            if why := self._why_ignored(name, self._survey.settings):
                found[why].append(name)
        return found

    def signs(self, channels: set[str], levels: set[str]) -> list[Sign]:
        """`levels` are the channels that are watched as they are."""
        signs = [*signs_in(self._survey), *map(remedy_sign, self._survey.remedies.values())]
        signs += [*self._clocks(channels), *self._angles(levels)]
        taken = [value for sign in signs for value in sign.settings.values()]
        unused = self._candidates - channels - self._states - self._ids
        states = sorted(n for n in unused if n not in taken and self._is_state(n))
        if states and all(sign.settings.keys().isdisjoint(_NEW_FIELDS) for sign in signs):
            text = "these hold a boolean or one of a few names, and could be watched too"
            signs.append(Sign("states", text, {"states": [*self._survey.settings.states, *states]}))
        return signs

    def _why_ignored(self, name: str, settings: DecodingSettings) -> str | None:
        if name in self._ids:
            return "names the stream"
        if name not in self._candidates:
            if matches(name, settings.exclude):
                return "excluded"
            return why_no_channel(name) or "not included"
        values = [value for value in self._values[name] if value is not None]
        if name in self._states or any(number_from(value) is not None for value in values):
            return None  # it is watched under the name of its metric
        if not values:
            return "always empty"
        return "a boolean" if type(values[0]) is bool else "text"

    def _is_state(self, name: str) -> bool:
        """Whether it is a boolean, or one of a few names and changes, which a unit would not."""
        values = self._values[name]
        if all(type(value) is bool for value in values):
            return True
        if not all(type(value) is str for value in values):
            return False
        return may_be_state(name, values) and any(
            len({repr(seen.fields[name]) for seen in own if name in seen.fields}) > 1
            for own in self._survey.streams.values()
        )

    def _clocks(self, channels: set[str]) -> Iterator[Sign]:
        is_dated = any(seen.time_ms is not None for seen in self._seen)
        clocks = [n for n, values in self._values.items() if _is_clock(n, values)]
        if clocks and not is_dated:
            text = f"the field {clocks[0]!r} looks like the time of each reading"
            yield Sign("time field", text, {"time_field": clocks.pop(0)})
        if watched := sorted(channels.intersection(clocks)):
            text = "these look like times, but are watched as measurements"
            yield Sign("clock", text, {"exclude": [*self._survey.settings.exclude, *watched]})

    def _angles(self, levels: set[str]) -> Iterator[Sign]:
        found = set()
        for own in self._survey.streams.values():
            for name in levels.intersection(own[0].roles.channels):
                values = np.array([number_from(seen.fields.get(name)) for seen in own], np.float64)
                found.update([name] if looks_like_angle(values) else [])
        if found:
            text = "these jump between 360 and 0, as directions do"
            yield Sign("angles", text, {"angles": [*(self._survey.angles or ()), *sorted(found)]})


def _is_clock(name: str, values: list[Any]) -> bool:
    first, last = values[0], values[-1]
    if type(first) is str and number_from(first) is None:
        return first != last and is_date(first) and not is_time_of_day(first)
    time_ms = parse_time_ms(first) or 0
    return bool(_OF_A_TIME.search(name)) and _PLAUSIBLE_MS[0] < time_ms < _PLAUSIBLE_MS[1]
