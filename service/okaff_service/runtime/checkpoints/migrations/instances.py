"""Take the labels of a process's run out of the ids that version 3 stored."""

from collections import defaultdict

import numpy as np

from okaff_service.pipeline.ambiguity.instance_labels import InstanceId, parse_id
from okaff_service.pipeline.ambiguity.instances import (
    Instance,
    first_heard,
    free_stream,
    has_replaced,
)
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.state import PartitionState


def take_instances_out_of_ids(state: PartitionState) -> None:
    """Version 3 began a stream for each run of a process, with such as its pid in the id.

    The latest run's stream gets the series' id. Those of the runs that it replaced keep theirs and
    are no longer missed, so they stay quiet until they are evicted.
    """
    channels, instances = state.streams.channels, state.table.notes("instances")
    runs: defaultdict[InstanceId, dict[str, Instance]] = defaultdict(dict)
    for stream, names in channels.items():
        if (name := parse_id(stream, names)).instance:
            runs[name._replace(instance="")][stream] = _instance(state, stream, name.instance)
    for series, own in runs.items():
        running = _still_running(own)
        for stream in own.keys() - running.keys():
            state.silence.excuse(stream)
            state.silent_channels.accept(stream, Watermark())
        for stream, instance in running.items():
            new = free_stream(series, channels) or stream
            state.plain_streams.unmark(stream)  # Plain JSON gives no id with labels.
            state.rename(stream, {new: {name: name for name in channels[stream]}})
            instances[new] = instance
    # A run that was evicted while silent is still missed, unless its series has a later one.
    for stream in reversed(state.silence.evicted()):
        if (name := parse_id(stream, ())).instance:
            state.rename(stream, {} if name.series in channels else {name.series: {}})


def _instance(state: PartitionState, stream: str, labels: str) -> Instance:
    """No stream's first time was saved, so it is estimated from its count and its latest times."""
    bank = state.streams.bank_of(stream)
    times_ms = bank.recent(stream)[0]
    steps_ms, dated_ms = np.diff(times_ms), times_ms[np.isfinite(times_ms)]
    step_ms = float(np.median(steps_ms[steps_ms > 0])) if (steps_ms > 0).any() else 0.0
    last_ms = float(dated_ms[-1] if len(dated_ms) else state.silence.seen_ms[stream])
    instance = first_heard(labels, last_ms - (bank.count(stream) - 1) * step_ms)
    return instance | {"last_ms": last_ms, "intervals_ms": [step_ms] * 2 if step_ms else []}


def _still_running(runs: dict[str, Instance]) -> dict[str, Instance]:
    """Without those that a later run has replaced. Each replaces one, as it would have live."""
    running: dict[str, Instance] = {}
    for stream, new in sorted(runs.items(), key=lambda run: run[1]["first_ms"]):
        if stopped := [(old["last_ms"], s) for s, old in running.items() if has_replaced(new, old)]:
            del running[max(stopped)[1]]
            new = new | {"is_new": False}
        running[stream] = new
    return running
