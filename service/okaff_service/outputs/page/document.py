"""The page as one document. It holds no data: its script asks the API."""

from functools import cache
from typing import NamedTuple

from okaff_service.outputs.assets import fill, policy_hash, script_with_charts, style_with_charts

# The scripts are joined in this order, and each may use what the earlier ones define.
_PARTS = ("text", "address", "client", "list", "charts", "evidence")
_VIEWS = ("feed", "episodes", "table", "review", "fleet", "commands", "stream", "main")


class Document(NamedTuple):
    html: str
    content_security_policy: str


@cache
def page_document() -> Document:
    script = script_with_charts(*(f"page/{name}.js" for name in _PARTS + _VIEWS))
    style = style_with_charts("page/page.css")
    policy = (
        f"default-src 'none'; script-src 'sha256-{policy_hash(script)}'; "
        f"style-src 'sha256-{policy_hash(style)}'; connect-src 'self'; img-src data:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    return Document(fill("page/page.html", {"script": script, "style": style}), policy)
