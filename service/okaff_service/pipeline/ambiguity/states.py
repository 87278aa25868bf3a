"""Number a channel's named states in the order in which they first come."""

from okaff_service.ingest.ambiguous import BOOLEANS, Names, State
from okaff_service.ingest.readings import Reading

MOST_STATES = 64
OTHER_STATES = "another state"

StateNames = dict[str, list[str]]  # by channel; a state's number is its place


def numbered(reading: Reading, known: Names, tables: dict[str, StateNames]) -> Reading:
    """A state in a channel of numbers, such as `false` for a failed reading, is absent."""
    stream, time_ms, names, values = reading
    own, found = tables.get(stream, {}), {}
    added: StateNames = {}
    channels = set(known)
    for name, value in zip(names, values, strict=True):
        if type(value) is not State or (value.is_number and name not in own):
            found[name] = float(value)
        elif name in own or not (name in channels or (value.is_lone and channels - own.keys())):
            states = own.get(name) or (list(BOOLEANS) if value.name in BOOLEANS else [])
            is_full = len(states) >= MOST_STATES - 1
            state = OTHER_STATES if is_full and value.name not in states else value.name
            if name not in own or state not in states:
                states = added[name] = states if state in states else [*states, state]
            found[name] = float(states.index(state))
    if added:
        in_use = channels.union(names)
        tables[stream] = {name: own[name] for name in own if name in in_use} | added
    return stream, time_ms, tuple(found), list(found.values())
