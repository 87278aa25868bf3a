"""Choose between the two instants that a message's time may mean."""

from okaff_service.ingest.ambiguous import DayOrCount, Repeated


def of_repeated(time: Repeated, previous_ms: float | None, sent_ms: int) -> float:
    """`previous_ms` is the stream's last such time, and `sent_ms` the Kafka timestamp."""
    first_ms, later_ms = float(time), time.later_ms
    slack_ms = (later_ms - first_ms) / 4
    if abs(sent_ms - first_ms) <= slack_ms:
        return first_ms
    # A backlog from the first hour may be sent in the second, but then its times go on rising.
    in_this_change = previous_ms is not None and abs(previous_ms - first_ms) < 8 * slack_ms
    if previous_ms is not None and in_this_change and previous_ms != first_ms:
        return later_ms if previous_ms - first_ms > slack_ms else first_ms
    return later_ms if abs(sent_ms - later_ms) <= slack_ms else first_ms


def of_day_or_count(time: DayOrCount, is_new: bool, previous_ms: float | None) -> float:
    """A count of seconds soon shows itself by one that is no day, and so was never in doubt."""
    if previous_ms is None:
        return float(time) if is_new else time.count_ms
    return min(float(time), time.count_ms, key=lambda time_ms: abs(time_ms - previous_ms))
