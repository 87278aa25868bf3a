"""Join a recording, the script and the style into one self-contained page."""

import json
from collections import defaultdict
from html import escape
from typing import Any

from okaff_service.events import AlarmEvent
from okaff_service.outputs.assets import fill, policy_hash, script_with_charts, style_with_charts
from okaff_service.outputs.report.recording import Recording
from okaff_service.outputs.report.series import MAX_CHANNELS, BucketedSeries

MAX_STREAMS = 50
"""Only so many streams are drawn, so that the report of a large fleet stays small."""
MAX_ALARMS_PER_STREAM = 500
"""Only a stream's first so many alarms are listed, for the same reason."""
_MAX_BUCKETS = 2_000
"""A chart has at most so many buckets, which is about one for each pixel of a wide screen."""
_BUCKETS_PER_PAGE = 150_000
"""All the charts share about so many buckets, which bounds the size of the file."""


def render_page(recording: Recording, title: str, notes: list[str]) -> str:
    """The streams with the most alarms are drawn. `notes` say how the file was read."""
    data = {
        "notes": notes,
        "readings": recording.counts.total(),
        "alarmCount": recording.alarm_counts.total(),
        "streamCount": len(recording.counts),
        "streams": _streams(recording),
    }
    script = script_with_charts("report/report.js")
    parts = {
        "title": escape(title),
        "style": style_with_charts("report/report.css"),
        "script": script,
        "script_hash": policy_hash(script),
        # With no "<" in it, users' text cannot end the element that holds it.
        "data": json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    }
    return fill("report/report.html", parts)


def _streams(recording: Recording) -> list[dict[str, Any]]:
    counts, alarm_counts = recording.counts, recording.alarm_counts
    drawn = sorted(counts, key=lambda stream: (-alarm_counts[stream], stream))[:MAX_STREAMS]
    alarms: defaultdict[str, list[AlarmEvent]] = defaultdict(list)
    for alarm in recording.alarms():
        if alarm.stream in drawn and len(alarms[alarm.stream]) < MAX_ALARMS_PER_STREAM:
            alarms[alarm.stream].append(alarm)
    charts = sum(min(recording.width(stream), MAX_CHANNELS) for stream in drawn)
    buckets = min(_MAX_BUCKETS, max(_BUCKETS_PER_PAGE // charts, 200))
    series = {stream: BucketedSeries(counts[stream], alarms[stream], buckets) for stream in drawn}
    for segment in recording.segments():
        if segment.stream in series:
            series[segment.stream].add(segment)
    return [
        {
            "id": stream,
            "alarmCount": alarm_counts[stream],
            "alarms": [alarm.model_dump(mode="json") for alarm in alarms[stream]],
            **series[stream].as_data(),
        }
        for stream in drawn
    ]
