"""Join a review, its recording, the script and the style into one self-contained page."""

import json
from collections import Counter
from html import escape
from typing import Any

import numpy as np

from okaff_service.outputs.assets import fill, policy_hash, script_with_charts, style_with_charts
from okaff_service.outputs.report.layout import DrawnEpisode, DrawnStream, lay_out
from okaff_service.outputs.report.recording import Recording, StreamKey
from okaff_service.outputs.report.series import ThinnedStream
from okaff_service.outputs.review import Review

MAX_EPISODES = 300
"""Only the worst so many changes are listed and drawn, so that a large fleet's page stays small."""
MAX_SILENCES = 50
"""Only the longest so many silences are, for the same reason."""


def render_page(
    recording: Recording, review: Review, title: str, notes: list[str], *, is_file: bool
) -> str:
    """`notes` say how the input was read."""
    wanted = review.episodes[:MAX_EPISODES] + review.silences[:MAX_SILENCES]
    episodes, streams = lay_out(recording, wanted)
    counts = {(own.topic, own.stream): own.episodes for own in review.noisiest}
    data = {
        "notes": notes,
        "isFile": is_file,
        "readings": recording.readings,
        "streamCount": len(recording.streams),
        "severities": Counter(episode.severity for episode in review.episodes),
        "silenceCount": len(review.silences),
        "episodes": list(map(_episode_data, episodes)),
        "streams": _streams_data(recording, streams, counts),
    }
    script = script_with_charts("report/charts.js", "report/report.js")
    parts = {
        "title": escape(title),
        "style": style_with_charts("report/report.css"),
        "script": script,
        "script_hash": policy_hash(script),
        # With no "<" in it, users' text cannot end the element that holds it.
        "data": json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    }
    return fill("report/report.html", parts)


def _episode_data(drawn: DrawnEpisode) -> dict[str, Any]:
    return {
        **drawn.episode.model_dump(mode="json"),
        "span": drawn.span,
        "window": drawn.window,
        "charts": drawn.channels,
        "events": [
            event.model_dump(mode="json") | {"changed": changed, "detected": detected}
            for event, changed, detected in drawn.alarms
        ],
    }


def _streams_data(
    recording: Recording, streams: dict[StreamKey, DrawnStream], episodes: dict[StreamKey, int]
) -> list[dict[str, Any]]:
    thinned = {}
    for key, stream in streams.items():
        edges = {name: np.unique(np.concatenate(own)) for name, own in stream.edges.items()}
        thinned[key] = ThinnedStream(edges, stream.marked())
    for segment in recording.segments():
        if segment.key in thinned:
            thinned[segment.key].add(segment)
    for key, stream in streams.items():
        for event, _, index in (alarm for drawn in stream.episodes for alarm in drawn.alarms):
            if event.ended_by in (None, "recovery"):  # Any other end repeats earlier figures.
                thinned[key].add_figures(index, event.statistic, event.forgetting_factor)
    return [
        {
            "topic": key[0],
            "id": key[1],
            "count": stream.recorded.count,
            "group": stream.recorded.group,
            "added": stream.recorded.added,
            "episodeCount": episodes.get(key, 0),
            "channelsLeftOut": len(set(stream.recorded.names).difference(stream.edges)),
            **thinned[key].as_data(),
        }
        for key, stream in streams.items()
    ]
