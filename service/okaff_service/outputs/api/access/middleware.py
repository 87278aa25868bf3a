"""Refuse requests that lack the token, or that another site's page sends through a browser.

The middleware wraps the whole app, so that no new route can forget it.
"""

import socket
from collections.abc import Callable, Collection
from contextlib import suppress
from hmac import compare_digest
from ipaddress import ip_address

from fastapi import HTTPException
from pydantic import SecretStr
from starlette.datastructures import Headers
from starlette.responses import HTMLResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from okaff_service.outputs.api.access.addresses import host_of
from okaff_service.outputs.api.problems import problem_response
from okaff_service.outputs.page.document import page_document

PROBES = ("/livez", "/readyz")
"""These routes are open to all, since an orchestrator calls them with no token."""


class AccessMiddleware:
    """Answer with `refusal(path, headers)` instead of the app, unless that is None."""

    def __init__(self, app: ASGIApp, refusal: Callable[[str, Headers], Response | None]) -> None:
        self._app = app
        self._refusal = refusal

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_open = scope["type"] == "lifespan" or scope["path"] in PROBES
        refusal = None if is_open else self._refusal(scope["path"], Headers(scope=scope))
        await (refusal or self._app)(scope, receive, send)


def require_token(token: SecretStr, path: str, headers: Headers) -> Response | None:
    """A browser that opens `/` without it gets the page, which has no data and asks for it."""
    scheme, _, given = headers.get("authorization", "").partition(" ")
    offered, wanted = scheme.lower() == "bearer", token.get_secret_value().encode()
    if offered and compare_digest(given.strip(" ").encode("latin-1"), wanted):
        return None
    if path == "/" and "text/html" in headers.get("accept", ""):
        refusal = page_response(401)
    elif offered:
        refusal = problem_response(401, "the token is not this worker's http_token")
    else:
        refusal = problem_response(401, "send the header Authorization: Bearer TOKEN")
    refusal.headers["WWW-Authenticate"] = 'Bearer realm="okaff"'
    return refusal


def page_response(status: int) -> Response:
    html, policy = page_document()
    return HTMLResponse(html, status, {"Content-Security-Policy": policy})


def require_own_host(names: Collection[str], _: str, headers: Headers) -> Response | None:
    """Turn away requests for a host name that is neither this machine's nor among `names`.

    A site can point its own name at 127.0.0.1 (DNS rebinding), and the browser then lets its page
    read a worker that has no token. Only the Host header tells such a request from the user's own.
    """
    host = headers.get("host", "")
    if host_of(f"//{host}") in {name.lower() for name in names if name} or _names_this_machine(
        host
    ):
        return None
    return problem_response(
        403,
        "with no token, call this worker by its address or as localhost; "
        "for another name, set page_url to it, or set http_token or http_open",
    )


def refuse_other_sites(headers: Headers, has_token: bool) -> None:
    """Protect a command against cross-site request forgery.

    A browser never adds the token by itself, so a worker that has one needs fewer checks. Without
    one, only the request's headers show where it came from.
    """
    host, site = headers.get("host", ""), headers.get("sec-fetch-site")
    if site is not None:
        foreign = site not in ("same-origin", "none")
    else:
        origin = headers.get("origin")
        foreign = not has_token and origin not in (None, f"http://{host}", f"https://{host}")
    if foreign:
        raise HTTPException(403, "a page of another site may not send commands")
    # Under http_open no middleware checks the host, but that setting opens only reading.
    if not has_token and not _names_this_machine(host):
        raise HTTPException(403, "with no token, call this worker by its address or as localhost")
    # An HTML form cannot send this type. Another site's script needs a preflight for it, which
    # fails.
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise HTTPException(415, "send the header Content-Type: application/json")


def _names_this_machine(host: str) -> bool:
    with suppress(ValueError):
        name = host_of(f"//{host}")
        return name in ("localhost", socket.gethostname().lower()) or bool(ip_address(name))
    return False
