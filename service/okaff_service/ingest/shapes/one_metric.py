"""Name the reading of a message such as `{"metric": "temp", "value": 21.5}` by its metric.

One key may carry several metrics, which must not share a stream. Under the key `pump`, that message
is therefore the stream `pump/temp` with the channel `temp`. Such messages are first read as plain
JSON and then renamed, so that many can be read at once as a block.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from okaff_service.ingest.blocks import Block
from okaff_service.ingest.readings import MAX_NAME_LENGTH, Names, Reading


def named_reading(reading: Reading, field: str, metric: str) -> Reading:
    """`field` is the one in which the message has the metric's value."""
    stream, time_ms, names, values = reading
    own = _channels(names, field, metric)
    if own is None or (named := _stream(stream, names, metric, own)) is None:
        return reading
    by_name = dict(sorted(zip(own, values, strict=True)))
    return named, time_ms, tuple(by_name), list(by_name.values())


def named_blocks(block: Block, field: str, metrics: Sequence[Any]) -> Iterator[Block]:
    """What `named_reading` makes of each row, as one block for each set of channels."""
    names, streams = block.names, list(block.streams)
    texts = [metric if type(metric) is str else "" for metric in metrics]
    channels = {metric: _channels(names, field, metric) for metric in set(texts)}
    rows = defaultdict(list)
    for row, metric in enumerate(texts):
        if (own := channels[metric]) and (named := _stream(streams[row], names, metric, own)):
            streams[row] = named
            rows[own].append(row)
        else:
            rows[names].append(row)
    whole = Block(names, block.records, streams, block.times_ms, block.values)
    for own, places in rows.items():
        part, order = whole.take(np.array(places)), sorted(range(len(own)), key=own.__getitem__)
        values = part.values[:, order]
        yield Block(tuple(sorted(own)), part.records, part.streams, part.times_ms, values)


def names_metric(device: str, metric: str) -> bool:
    """Whether an id such as `pump/temp` or `pump.temp` has the metric in it already."""
    if metric not in device:
        return False
    is_last_word = device.endswith(metric) and not device.removesuffix(metric)[-1:].isalnum()
    return is_last_word or f"/{metric}/" in f"/{device}/"


def _stream(stream: str, names: Names, metric: str, own: Names) -> str | None:
    """The id with the metric in it, or None if the reading is to keep its id and its channels."""
    # With `split_channels`, the id ends in the channel's name, which is replaced.
    device = stream.removesuffix(f"/{names[0]}") if len(names) == 1 else stream
    if names_metric(device, metric):
        return None
    return f"{device}/{metric if device == stream else own[0]}"[:MAX_NAME_LENGTH]


def _channels(names: Names, field: str, metric: str) -> Names | None:
    """The names with the metric in place of the field, or None if that field is no channel."""
    if not metric or not any(places := [name.partition(".")[0] == field for name in names]):
        return None
    own = tuple(
        (metric + name[len(field) :])[:MAX_NAME_LENGTH] if is_its else name
        for name, is_its in zip(names, places, strict=True)
    )
    return own if len(set(own)) == len(own) else names
