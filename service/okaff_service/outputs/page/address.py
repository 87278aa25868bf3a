"""Where a stream is shown. Notifications hold these addresses, so their form never changes."""

from urllib.parse import urlencode


def stream_address(base_url: str, stream: str, topic: str | None = None) -> str:
    fragment = {"stream": stream} if topic is None else {"stream": stream, "topic": topic}
    return f"{base_url.rstrip('/')}/#{urlencode(fragment)}"
