"""Build an HTML document that holds its own script and style, and so makes no other request."""

import re
from base64 import b64encode
from collections.abc import Mapping
from hashlib import sha256
from importlib.resources import files


def script_with_charts(*paths: str) -> str:
    licence = _read("vendor/uplot/LICENSE")
    return (
        f"/*\n{licence}*/\n{_read('vendor/uplot/uPlot.iife.min.js', 'base.js', 'chart.js', *paths)}"
    )


def style_with_charts(*paths: str) -> str:
    return _read("vendor/uplot/uPlot.min.css", "base.css", *paths)


def policy_hash(source: str) -> str:
    """How a content security policy names an inline script or style."""
    return b64encode(sha256(source.encode()).digest()).decode()


def fill(template_path: str, parts: Mapping[str, str]) -> str:
    """Replace each {{name}} in one pass, so that a part which itself holds one stays as it is."""
    return re.sub(r"\{\{(\w+)\}\}", lambda name: parts[name[1]], _read(template_path))


def _read(*paths: str) -> str:
    package = files("okaff_service.outputs")
    return "\n".join(package.joinpath(path).read_text(encoding="utf-8") for path in paths)
