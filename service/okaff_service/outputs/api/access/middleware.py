"""Keep another site's page from reading or commanding a worker through its visitor's browser."""

import socket
from collections.abc import Collection
from contextlib import suppress
from ipaddress import ip_address

from fastapi import HTTPException
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from okaff_service.outputs.api.access.addresses import host_of
from okaff_service.outputs.api.guard import PROBES
from okaff_service.outputs.api.problems import problem_response


class HostGuard:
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
    """A browser never adds a token by itself. With none, the request's own marks must do."""
    host, site = headers.get("host", ""), headers.get("sec-fetch-site")
    if site is not None:
        foreign = site not in ("same-origin", "none")
    else:
        origin = headers.get("origin")
        foreign = not has_token and origin not in (None, f"http://{host}", f"https://{host}")
    if foreign:
        raise HTTPException(403, "a page of another site may not send commands")
    # Under http_open there is no HostGuard, but that setting opens only reading to any name.
    if not has_token and not _names_this_machine(host):
        raise HTTPException(403, "with no token, call this worker by its address or as localhost")
    # A form cannot have this type, and a script of another site must ask first, and is refused.
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise HTTPException(415, "send the header Content-Type: application/json")


def _names_this_machine(host: str) -> bool:
    with suppress(ValueError):
        name = host_of(f"//{host}")
        return name in ("localhost", socket.gethostname().lower()) or bool(ip_address(name))
    return False
