"""Refuse requests that lack the token, or that another site's page sends through a browser.

The middlewares wrap the whole app, so that no new route can forget them.
"""

import socket
from collections.abc import Callable, Collection
from contextlib import suppress
from hmac import compare_digest
from ipaddress import ip_address

from fastapi import HTTPException
from pydantic import SecretStr
from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from okaff_service.outputs.api.access.addresses import host_of
from okaff_service.outputs.api.problems import problem_response

PROBES = ("/livez", "/readyz")
"""These routes are open to all, since an orchestrator calls them with no token."""


class HostMiddleware:
    """Turn away requests for a host name that is neither this machine's nor among `names`.

    A site can point its own name at 127.0.0.1 (DNS rebinding), and the browser then lets its page
    read a worker that has no token. Only the Host header tells such a request from the user's own.
    """

    def __init__(self, app: ASGIApp, names: Collection[str]) -> None:
        self._app = app
        self._names = {name.lower() for name in names if name}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] != "lifespan" and scope["path"] not in PROBES:
            host = Headers(scope=scope).get("host", "")
            if host_of(f"//{host}") not in self._names and not _names_this_machine(host):
                app = problem_response(
                    403,
                    "with no token, call this worker by its address or as localhost; "
                    "for another name, set page_url to it, or set http_token or http_open",
                )
        await app(scope, receive, send)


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


class TokenMiddleware:
    """Require the bearer token.

    A browser that opens `/` without it gets `sign_in`: the page with no data, which asks for it.
    """

    def __init__(self, app: ASGIApp, token: SecretStr, sign_in: Callable[[int], Response]) -> None:
        self._app = app
        self._token = token.get_secret_value().encode()
        self._sign_in = sign_in

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None if scope["type"] == "lifespan" else self._refusal(scope)
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        scheme, _, given = headers.get("authorization", "").partition(" ")
        offered = scheme.lower() == "bearer"
        if scope["path"] in PROBES or (
            offered and compare_digest(given.strip(" ").encode("latin-1"), self._token)
        ):
            return None
        if scope["path"] == "/" and "text/html" in headers.get("accept", ""):
            refusal = self._sign_in(401)
        elif offered:
            refusal = problem_response(401, "the token is not this worker's http_token")
        else:
            refusal = problem_response(401, "send the header Authorization: Bearer TOKEN")
        refusal.headers["WWW-Authenticate"] = 'Bearer realm="okaff"'
        return refusal
