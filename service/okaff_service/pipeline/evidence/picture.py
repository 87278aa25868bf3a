"""Cut one alarm's picture from what the detector held, and pack it into a few kilobytes of text.

Every value in a picture is one reading, at its own time. None is a mean or an estimate.
"""

import json
import zlib
from base64 import b64decode, b64encode
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from okaff_core import Evidence
from okaff_core.arrays import Flags, Floats
from okaff_service.channel_roles import Role
from okaff_service.events import AlarmEvent
from okaff_service.pipeline.groups.membership import PEERS, context_name
from okaff_service.pipeline.part import Names

_CHANGED_CHANNELS = 4
"""A picture has so many of the most changed channels."""
_MOST_CHANNELS = 7
"""With their peers and the channels that predict them, it has no more than this."""
_LATEST_READINGS = 96
"""So many readings up to the alarm are always shown, and so many before its change if held."""
_MOST_VALUES = 330
"""The readings up to the alarm are thinned to about so many values, over all channels."""
_UNTHINNED = 6
"""So many readings on each side of the change, and before the alarm, are never thinned out."""
_DAY_MS = 86_400_000
_BAND_BITS = 5
"""A spread is kept to so many bits, and an expected level to as fine a share of its spread."""
_FLOAT32_ERROR = 1e-3
"""Readings are kept as float32 if that moves none by more than this share of their mean step."""


@dataclass(frozen=True)
class Picture:
    """Some readings of a stream, oldest first. NaN is what is absent or not known."""

    alarm: str  # as JSON
    channels: list[str]  # the most changed first, and then those that explain them
    roles: list[Role]
    rows: Floats  # (readings, 2 + channels): the index, the time in ms, and the values
    normal: Floats  # (2, readings, channels): the expected level and spread
    # (3, half hours): the time, and the first channel's level and spread, if it follows a calendar.
    day: Floats

    @classmethod
    def of(cls, alarm: AlarmEvent, held: Evidence, names: Names, roles: tuple[Role, ...]) -> Self:
        channels = _channels_of(alarm, names)
        columns = [names.index(name) for name in channels]
        first = columns[0]
        day = np.array([held.day_times, held.day_expected[:, first], held.day_spread[:, first]])
        has_cycle = _moves(day[1]) and not alarm.channels[0].expected_from
        day = day if has_cycle else day[:, :0]
        kept = _chosen(alarm, held, has_cycle, _MOST_VALUES // len(channels))
        rows = np.column_stack([held.indexes, held.times, held.values[:, columns]])[kept]
        normal = np.array([held.expected[:, columns], held.spread[:, columns]])[:, kept]
        for column, change in enumerate(alarm.channels[:_CHANGED_CHANNELS]):
            # A bound's figures are its limit, and not what the detector expected.
            if not _moves(normal[0, :, column]) and alarm.test.name != "bound":
                # The alarm's own figures are the ones that its sentence gives.
                is_back = alarm.ended_by == "recovery"
                usual, values = change.after if is_back else change.before, rows[:, 2 + column]
                level, values = usual.level, values[~np.isnan(values)]
                if change.watched_as == "angle" and len(values):
                    # The alarm's level is from 0 to 360, but the readings are unwrapped.
                    level += 360 * round((values[-1 if is_back else 0] - level) / 360)
                normal[:, :, column] = [[level], [usual.spread]]
        own_roles = [roles[column] for column in columns]
        return cls(alarm.model_dump_json(), channels, own_roles, rows, normal, day)

    def followed_by(self, rows: Floats) -> Self:
        """With later readings. What other channels or a state would predict for them is unknown."""
        is_flat = [not _moves(levels) for levels in self.normal[0].T]
        latest = np.where(is_flat, self.normal[:, -1:], np.nan).repeat(len(rows), axis=1)
        if self.day.size:
            for figures, by_time in zip(latest, self.day[1:], strict=True):
                figures[:, 0] = np.interp(rows[:, 1], self.day[0], by_time, np.nan, np.nan)
        return replace(
            self, rows=np.vstack([self.rows, rows]), normal=np.hstack([self.normal, latest])
        )

    def packed(self) -> str:
        """Numbers whose last bits are zero take little room, once like bytes lie together."""
        rows = np.column_stack([self.rows[:, :2], _shortened(self.rows[:, 2:])])
        parts = [rows.T, _rounded(*self.normal.transpose(0, 2, 1)), self.day[0]]
        numbers = np.concatenate([*parts, _rounded(*self.day[1:])], axis=None, dtype="<f8")
        by_byte = numbers.view(np.uint8).reshape(-1, 8).T.tobytes()
        return _compressed([self.alarm, self.channels, self.roles, len(rows)], by_byte)

    @classmethod
    def unpacked(cls, text: str) -> Self:
        head, _, by_byte = zlib.decompress(b64decode(text)).partition(b"\n")
        alarm, channels, roles, count = json.loads(head)
        numbers = np.frombuffer(by_byte, np.uint8).reshape(8, -1).T.copy().view("<f8").ravel()
        width = len(channels)
        rows, normal, day = np.split(numbers, [(2 + width) * count, (2 + 3 * width) * count])
        normal = normal.reshape(2, width, count).transpose(0, 2, 1)
        return cls(
            alarm, channels, roles, rows.reshape(2 + width, -1).T, normal, day.reshape(3, -1)
        )


def with_alarm(packed: str, alarm: AlarmEvent) -> str:
    """The numbers are left as they are, since rounding them again might change them."""
    head, _, by_byte = zlib.decompress(b64decode(packed)).partition(b"\n")
    return _compressed([alarm.model_dump_json(), *json.loads(head)[1:]], by_byte)


def _compressed(head: list[object], by_byte: bytes) -> str:
    return b64encode(zlib.compress(json.dumps(head).encode() + b"\n" + by_byte, 1)).decode()


def as_sent(values: Floats) -> Floats:
    """Give each value that was kept as float32 its shortest digits, which are the sensor's own."""
    with np.errstate(over="ignore"):
        short = values.astype(np.float32)
    return np.where(short == values, short.astype(str).astype(np.float64), values)


def _channels_of(alarm: AlarmEvent, names: Names) -> list[str]:
    changes = alarm.channels[:_CHANGED_CHANNELS]
    sources = (n for c in changes for n in (context_name(PEERS, c.name), *c.expected_from))
    wanted = dict.fromkeys([*(change.name for change in changes), *sources])
    return [name for name in wanted if name in names][:_MOST_CHANNELS]


def _chosen(alarm: AlarmEvent, held: Evidence, has_cycle: bool, most: int) -> Flags:
    """From as long before the change as the change had lasted, or from a day before it."""
    lead = max(alarm.index - alarm.change_index, _LATEST_READINGS)
    kept = held.indexes >= alarm.change_index - lead
    kept[-_LATEST_READINGS:] = True
    if has_cycle and held.times[-1] - held.times[0] > _DAY_MS / 2:
        kept |= held.times >= alarm.changed_at.timestamp() * 1e3 - 1.25 * _DAY_MS
    if len(places := kept.nonzero()[0]) > most:
        change = int(held.indexes.searchsorted(alarm.change_index))
        kept[:] = False
        kept[places[:: -(-len(places) // most)]] = True
        kept[max(change - _UNTHINNED, 0) : change + _UNTHINNED] = kept[-_UNTHINNED:] = True
    return kept


def _moves(levels: Floats) -> bool:
    return bool(len(levels) and np.fmax.reduce(levels) > np.fmin.reduce(levels))


def _shortened(values: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        short, steps = values.astype(np.float32), np.abs(np.diff(values, axis=0))
        most = _FLOAT32_ERROR * np.nansum(steps, axis=0) / max(len(steps), 1)
        is_close = ~(np.abs(short - values) > most)
    return np.where(is_close.all(axis=0), short, values)


def _rounded(levels: Floats, spreads: Floats) -> Floats:
    """Both, stacked. A level with no spread is exact."""
    steps = np.ldexp(1.0, np.frexp(spreads)[1] - _BAND_BITS)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        both = np.array([levels, spreads])
        rounded = np.round(both / steps) * steps
    return np.where((spreads > 0) & np.isfinite(rounded), rounded, both)
