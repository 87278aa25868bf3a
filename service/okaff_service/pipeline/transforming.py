"""Takes readings through the preparing stage on their way to a bank.

Where a channel's role changes, the readings before are detected first, and then the detector
forgets that channel.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_service.pipeline.profiles import Profile, Profiles
from okaff_service.pipeline.rows import Rows, Work
from okaff_service.pipeline.runs import Runs
from okaff_service.pipeline.state import Names, Streams
from okaff_service.pipeline.transforms import RoleChoice, Switch, looks_like_angle, unit_of

Notice = Callable[[str, str], None]
_SWITCHES_A_PIECE = 100
_NEAR_NORTH = 350
_PLACES_LOOKED_AT = 200
_CHANNELS_LOOKED_AT = 3


def detect_prepared(
    streams: Streams,
    profile: Profile,
    rows: Rows,
    numbers: Ints,
    detect: Callable[[Rows, Ints], Work],
    notice: Notice,
) -> Work:
    """`numbers` tell the rows' streams apart."""
    timed, width = profile.detector.time_unit is not None, rows.values.shape[1]
    times_ms = rows.times_ms if timed else np.full(len(rows), np.nan)
    values, switches = streams.preparer.prepare(rows.streams, times_ms, rows.values)
    ready = rows if values is rows.values else replace(rows, values=values)
    if not switches:
        yield from detect(ready, numbers)
    for due, part in _rounds(numbers, switches):
        for count, switch in enumerate(due, 1):
            _switch(streams, switch, notice)
            if not count % _SWITCHES_A_PIECE:
                yield None
        if len(part):
            yield from detect(ready.take(part), numbers[part])
    for switch in switches:
        streams.preparer.tidy(switch.stream, width)
    _look_for_angles(streams, rows, numbers, notice)


def layout(streams: Streams, profiles: Profiles, stream: str) -> tuple[Names, RoleChoice]:
    """All that the stream's roles are chosen from."""
    return streams.channels[stream], profiles[streams.profiles.get(stream, 0)].roles


def follow(
    streams: Streams, profiles: Profiles, stream: str, old: tuple[Names, RoleChoice]
) -> None:
    """The stream has been given other channels or settings."""
    if afresh := streams.preparer.rearrange(stream, old, layout(streams, profiles, stream)):
        relearn(streams, stream, afresh)


def _rounds(numbers: Ints, switches: list[Switch]) -> Iterator[tuple[list[Switch], Ints]]:
    """Switches to make, and the rows that may then be detected."""
    if not switches:
        return
    runs, marks = Runs(numbers), np.zeros(len(numbers), np.bool_)
    marks[[switch.row for switch in switches]] = True
    rounds = runs.by_row(runs.count_before(marks[runs.order])) + marks
    due = defaultdict(list)
    for switch in switches:
        due[int(rounds[switch.row])].append(switch)
    for number in range(max(due) + 1):
        yield due[number], np.flatnonzero(rounds == number)


def _switch(streams: Streams, switch: Switch, notice: Notice) -> None:
    names = streams.channels[switch.stream]
    streams.preparer.switch(switch, len(names))
    if not switch.guessed:
        return
    name = names[switch.column]
    relearn(streams, switch.stream, [name])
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


def relearn(streams: Streams, stream: str, names: list[str]) -> None:
    """The stream's other channels keep what they have learned."""
    bank, channels = streams.bank_of(stream), streams.channels[stream]
    if len(names) < len(channels):
        bank.take(stream, bank, [None if n in names else i for i, n in enumerate(channels)])
    else:
        count = bank.state(stream).count
        bank.remove([stream])
        bank.add(stream, count=count)
        streams.episodes.pop(stream, None)
    # An alarm that waits for a level must not be released by a rate.
    if (waiting := streams.waiting.get(stream)) and (
        stream not in streams.episodes or any(edge[0] in names for edge in waiting["edges"])
    ):
        del streams.waiting[stream]


def _look_for_angles(streams: Streams, rows: Rows, numbers: Ints, notice: Notice) -> None:
    """It is only a hint, so a batch looks at a few channels: the last to be just short of 360."""
    near = ((rows.values > _NEAR_NORTH) & (rows.values < 360)).ravel().nonzero()[0]
    places = (divmod(place, rows.values.shape[1]) for place in near[-_PLACES_LOOKED_AT:].tolist())
    latest = {column: row for row, column in places}
    for column, row in islice(latest.items(), _CHANNELS_LOOKED_AT):
        stream = rows.streams[row]
        own: Floats = rows.values[numbers == numbers[row]]
        held = streams.bank_of(stream).recent(stream)[1]
        is_level = streams.roles(stream)[column] == "level"
        if is_level and looks_like_angle(max(own, held, key=len)[:, column]):
            notice(
                "angle",
                f"the channel {streams.channels[stream][column]!r} of stream {stream!r} jumps "
                "between 360 and 0, and may alarm whenever it does: if it is a direction, name it "
                "in angles",
            )
