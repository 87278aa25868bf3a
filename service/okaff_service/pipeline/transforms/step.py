"""Take readings through the transforms on their way to a bank.

Where a channel's role changes, the readings before are detected first, and then the detector
forgets that channel, unless its normal means the same in the new role.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_service.channel_roles import unit_of
from okaff_service.pipeline.profiles import Profile
from okaff_service.pipeline.rows import Position, Rows, Work, marked_before
from okaff_service.pipeline.state import PartitionState
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.transforms.angles import looks_like_angle
from okaff_service.pipeline.transforms.channels import RoleChange

Notice = Callable[[str, str], None]

_SWITCHES_A_PIECE = 100
"""A change of role is costly, so the work may rest after so many."""

_ROUNDING = 1e-6
"""A normal level nearer to 0 than this, in the channel's units, is 0 but for rounding."""

_NEAR_NORTH = 350
"""Only a channel that has just been between this and 360 is looked at as a possible angle."""

# That look gives only a hint for the log, so a batch spends little on it.
_PLACES_LOOKED_AT = 200
_CHANNELS_LOOKED_AT = 3


def detect_transformed(
    state: PartitionState,
    profile: Profile,
    rows: Rows,
    slots: Ints,
    detect: Callable[[Rows, Ints], Work],
    notice: Notice,
    take_ends: Callable[[Position], None],
) -> Work:
    """`slots` has the slot of each row's stream. `take_ends` is `Batch.take_ends`."""
    is_timed = profile.detector.time_unit is not None
    times_ms = rows.times_ms if is_timed else np.full(len(rows), np.nan)
    values, switches = state.transforms.apply(rows.streams, times_ms, rows.values)
    ready = rows if values is rows.values else replace(rows, values=values)
    if not switches:
        yield from detect(ready, slots)
    for due, part in _rounds(slots, switches):
        for count, switch in enumerate(due, 1):
            _switch(state, switch, notice)
            take_ends(rows.position(switch.row))
            if not count % _SWITCHES_A_PIECE:
                yield None
        if len(part):
            yield from detect(ready.take(part), slots[part])
    for switch in switches:
        state.transforms.tidy(switch.stream)
    _look_for_angles(state, rows, slots, notice)


def _rounds(slots: Ints, switches: list[RoleChange]) -> Iterator[tuple[list[RoleChange], Ints]]:
    """The changes of role to make, and the rows that may then be detected."""
    if not switches:
        return
    marks = np.zeros(len(slots), np.bool_)
    marks[[switch.row for switch in switches]] = True
    rounds = marked_before(slots, marks) + marks
    due = defaultdict(list)
    for switch in switches:
        due[int(rounds[switch.row])].append(switch)
    for number in range(max(due) + 1):
        yield due[number], np.flatnonzero(rounds == number)


def _switch(state: PartitionState, switch: RoleChange, notice: Notice) -> None:
    names = state.streams.channels[switch.stream]
    state.transforms.switch(switch)
    if not switch.guessed:
        return
    name = names[switch.column]
    _carry_over(state, switch, name)
    which = f"the channel {name!r} of stream {switch.stream!r}"
    if switch.role == "level":
        notice(
            "no_counter",
            f"{which} keeps falling, so it is no longer watched as a rate: if it is a counter, "
            "name it in counters",
        )
    elif switch.role == "period_total":
        notice(
            "period_total",
            f"{which} holds what a counter had reached at its reset, so it is not watched: to "
            f"watch it, put {'!' + name!r} in counters",
        )
    else:
        notice(
            "counter",
            f"{which} only rises, so it is watched as a rate{unit_of(switch.role)}: if it is no "
            f"counter, put {'!' + name!r} in counters",
        )


def _carry_over(state: PartitionState, switch: RoleChange, name: str) -> None:
    """Keep what holds of a channel in its new role: a counter that stood still had a rate of 0."""
    streams, stream = state.streams, switch.stream
    becomes_rate = switch.role not in ("level", "period_total")
    stood_at = _constant_normal(streams, stream, switch.column) if becomes_rate else None
    if stood_at is not None and abs(stood_at) < _ROUNDING:
        return
    state.relearn(stream, [name], "settings")
    if stood_at and (former := streams.former_normal(stream)) is not None:
        streams.set_former_normal(stream, name, former[switch.column], moved_by=-stood_at)


def _constant_normal(streams: Streams, stream: str, column: int) -> float | None:
    """The channel's normal level, if it has one with no spread at all."""
    bank = streams.bank(streams.key_of(stream))
    if stream not in bank or (state := bank.state(stream)).status == "warming":
        return None
    away = state.episode.channels if state.episode else ()
    if normal := next((change.before for change in away if change.index == column), None):
        return normal.level if normal.spread == 0 else None
    level, spread = bank.expected(stream, np.nan_to_num(bank.latest(stream, 1)[0]))
    return float(level[0, column]) if spread[0, column] == 0 else None


def _look_for_angles(state: PartitionState, rows: Rows, slots: Ints, notice: Notice) -> None:
    """Say in the log if one of the last channels to be just short of 360 may be a direction."""
    near = ((rows.values > _NEAR_NORTH) & (rows.values < 360)).ravel().nonzero()[0]
    places = (divmod(place, rows.values.shape[1]) for place in near[-_PLACES_LOOKED_AT:].tolist())
    latest = {column: row for row, column in places}
    for column, row in islice(latest.items(), _CHANNELS_LOOKED_AT):
        stream = rows.streams[row]
        own: Floats = rows.values[slots == slots[row]]
        held = state.streams.bank_of(stream).recent(stream)[1]
        is_level = state.transforms.roles(stream)[column] == "level"
        if is_level and looks_like_angle(max(own, held, key=len)[:, column]):
            name = state.streams.channels[stream][column]
            notice(
                "angle",
                f"the channel {name!r} of stream {stream!r} jumps "
                "between 360 and 0, and may alarm whenever it does: if it is a direction, name it "
                "in angles",
            )
