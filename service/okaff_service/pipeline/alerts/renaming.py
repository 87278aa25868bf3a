"""Give what is remembered of a stream's alarms to the successor that has their main channel."""

import json

from okaff_service.pipeline.alerts.episodes import Alert
from okaff_service.pipeline.part import Successors


def renamed_event(text: str, successors: Successors) -> tuple[str, str]:
    """The successor, and the event with its names. Open episodes are listed from these events."""
    event = json.loads(text)
    main = event["channels"][0]["name"]
    stream = next((new for new in successors if main in successors[new]), next(iter(successors)))
    names = successors[stream]
    if event["summary"].startswith(f"{main} "):
        event["summary"] = names.get(main, main) + event["summary"].removeprefix(main)
    for change in event["channels"]:
        change["name"] = names.get(change["name"], change["name"])
        change["expected_from"] = [
            names.get(name, name) for name in change.get("expected_from", ())
        ]
    return stream, json.dumps(event | {"stream": stream})


def renamed_alert(alert: Alert, stream: str, successors: Successors) -> tuple[str, Alert]:
    """It goes to `stream`, unless an opening is pending. So its episode recovers just once."""
    if pending := alert["pending"]:
        stream, event = renamed_event(pending["event"], successors)
        names = successors[stream]
        edges = [[names[str(name)], *edge] for name, *edge in pending["edges"] if name in names]
        pending = pending | {"event": event, "edges": edges}
    patterned = sorted(filter(None, map(successors[stream].get, alert["patterned"])))
    return stream, alert | {"pending": pending, "patterned": patterned}
