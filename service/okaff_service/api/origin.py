"""Keep another site's page from sending a command through its visitor's browser."""

import socket
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from fastapi import HTTPException
from starlette.datastructures import Headers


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
    # A site can point its own name at this machine, and is then of the same origin.
    if not has_token and not _names_this_machine(host):
        raise HTTPException(403, "with no token, call this worker by its address or as localhost")
    # A form cannot have this type, and a script of another site must ask first, and is refused.
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise HTTPException(415, "send the header Content-Type: application/json")


def _names_this_machine(host: str) -> bool:
    with suppress(ValueError):
        name = urlsplit(f"//{host}").hostname or ""
        return name in ("localhost", socket.gethostname().lower()) or bool(ip_address(name))
    return False
