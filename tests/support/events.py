"""Hand-made events, dated in hours from a Monday's midnight."""

from datetime import UTC, datetime, timedelta

from okaff_service.events import AlarmEvent, SilenceEvent

MONDAY = datetime(2026, 3, 2, tzinfo=UTC)


def at(hour):
    return MONDAY + timedelta(hours=hour)


def _shared(episode, phase, hour, stream, topic):
    return {
        "id": episode if phase == "opened" else f"{episode}-{phase}-{hour}",
        "episode": episode,
        "phase": phase,
        "stream": stream or episode,
        "detected_at": at(hour),
        "summary": f"{episode} {phase} at {hour}",
        "source": {"topic": topic, "partition": 0, "offset": int(hour * 60)},
    }


def alarm(episode, phase, hour, severity="minor", size=5.0, stream=None, topic="in", **more):
    """The change began half an hour before it was detected."""
    change = {
        "name": "temp",
        "kind": "level_down" if phase == "recovered" else "level_up",
        "before": {"level": 0, "spread": 1},
        "after": {"level": size, "spread": 1},
        "size": size,
    }
    return AlarmEvent(
        **_shared(episode, phase, hour, stream, topic),
        severity=severity,
        index=int(hour * 60),
        change_index=int(hour * 60) - 30,
        changed_at=at(hour - 0.5),
        statistic=0,
        forgetting_factor=1,
        test={"name": "level", "value": 2, "limit": 1},
        channels=[change],
        **more,
    )


def silence(episode, phase, hour, since, stream=None, channels=(), topic="in"):
    shared = _shared(episode, phase, hour, stream, topic)
    return SilenceEvent(**shared, severity="major", channels=channels, silent_since=at(since))
