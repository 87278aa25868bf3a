"""Choose between the two instants that a reading's time may mean."""

from okaff_service.ingest.ambiguous import DayOrCount, Repeated

_TOLERANCE = 0.25
"""The share of the repeated hour by which a reading may be late, or its sender's clock be off."""


def of_repeated(
    time: Repeated, previous_ms: float | None, sent_ms: int | None, interval_ms: float | None = None
) -> float:
    """Which instant a local time means in the hour that repeats when the clocks go back.

    It is the one nearer to when the stream's next reading is due, which is `interval_ms` after
    `previous_ms`. The Kafka timestamp, `sent_ms`, decides where the stream's past cannot.
    """
    first_ms, later_ms = float(time), time.later_ms
    shift_ms = later_ms - first_ms
    tolerance_ms = _TOLERANCE * shift_ms

    def was_sent_at(instant_ms: float) -> bool:
        return sent_ms is not None and abs(sent_ms - instant_ms) <= tolerance_ms

    # A reading cannot be sent before it is taken. The reverse proves less, since a backlog from
    # the first hour may be sent in the second.
    if was_sent_at(first_ms):
        return first_ms
    # With no known interval, a copy of this time says nothing, and nor does last year's change.
    if interval_ms is None and previous_ms is not None:
        interval_ms = tolerance_ms if 0 < abs(previous_ms - first_ms) < 2 * shift_ms else None
    if previous_ms is None or interval_ms is None:
        return later_ms if was_sent_at(later_ms) else first_ms
    return _nearest(previous_ms + interval_ms, first_ms, later_ms)


def of_day_or_count(time: DayOrCount, is_new: bool, previous_ms: float | None) -> float:
    """Whether a number such as 20231114 is a date, or a count of seconds.

    `previous_ms` is what the stream's last such number meant. If an older stream has had none, its
    earlier numbers could not be dates, so this one is a count too.
    """
    if previous_ms is None:
        return float(time) if is_new else time.count_ms
    return _nearest(previous_ms, float(time), time.count_ms)


def _nearest(target_ms: float, *instants_ms: float) -> float:
    return min(instants_ms, key=lambda instant_ms: abs(instant_ms - target_ms))
