"""Every call that a worker makes to another worker.

The address comes from offset metadata, so it and its answer are untrusted. A call is one request
over http or https, with no redirect or proxy, bounded in time and size. Nothing that comes back
reaches our own caller unless it parses as the answer that was asked for. Only trusted peers are
called. A worker that has no list of them, and no token to give away, calls loopback alone.
"""

import asyncio
import logging
from collections.abc import Mapping
from functools import cached_property
from ssl import SSLContext, create_default_context
from typing import Any, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from okaff_service.outputs.api.access.addresses import (
    TrustedHosts,
    host_of,
    is_loopback,
    is_worker_url,
)
from okaff_service.outputs.api.settings import ApiSettings

MAX_ANSWER_BYTES = 32 * 2**20
"""A larger answer is dropped, so that a stranger at a peer's address cannot exhaust memory."""

_Response = TypeVar("_Response", bound=BaseModel)


class PeerFailed(Exception):
    """The message ends a sentence that begins "its owner". It never quotes the untrusted answer."""


class PeerClient:
    def __init__(self, settings: ApiSettings) -> None:
        self._timeout_s = settings.peer_timeout_s
        self._token = settings.http_token
        self._trusted = TrustedHosts(settings.trusted_peers)
        self._trusts_loopback = not (settings.http_token or settings.trusted_peers)
        logging.getLogger("httpx").setLevel(logging.WARNING)  # it would log every call

    async def get(
        self, url: str, route: str, parameters: Mapping[str, Any], model: type[_Response]
    ) -> _Response:
        """Raises `PeerFailed`."""
        return await self._call(url, route, model, self._timeout_s, "GET", params=parameters)

    async def post(
        self, url: str, route: str, body: BaseModel, model: type[_Response], work_s: float
    ) -> _Response:
        """Wait `work_s` longer. After `PeerFailed`, the peer may or may not have acted."""
        timeout_s = self._timeout_s + work_s
        return await self._call(url, route, model, timeout_s, "POST", json=body.model_dump())

    async def _call(
        self,
        url: str,
        route: str,
        model: type[_Response],
        timeout_s: float,
        method: str,
        **request: Any,
    ) -> _Response:
        if not is_worker_url(url):
            raise PeerFailed("has an address that is not a plain http or https URL")
        if not (
            self._trusted.include(url) or (self._trusts_loopback and is_loopback(host_of(url)))
        ):
            raise PeerFailed(f"at {url} is not among this worker's trusted_peers")
        try:
            # httpx's own time-outs start again with every byte that arrives.
            async with asyncio.timeout(timeout_s):
                return model.model_validate_json(await self._fetch(url, route, method, request))
        except TimeoutError:
            raise PeerFailed(f"at {url} did not answer within {timeout_s:g} s") from None
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError):
            raise PeerFailed(f"at {url} cannot be reached") from None
        except ValidationError:
            raise PeerFailed(f"at {url} does not answer as a worker does") from None

    @cached_property
    def _tls(self) -> SSLContext:
        return create_default_context()

    async def _fetch(
        self, url: str, route: str, method: str, request: Mapping[str, Any]
    ) -> bytearray:
        client = httpx.AsyncClient(
            verify=self._tls,
            trust_env=False,
            follow_redirects=False,
            timeout=None,
            headers={"accept-encoding": "identity"},
        )
        if self._token is not None:
            client.headers["authorization"] = f"Bearer {self._token.get_secret_value()}"
        body = bytearray()
        target = url.rstrip("/") + route
        async with client, client.stream(method, target, **request) as response:
            if response.status_code == httpx.codes.UNAUTHORIZED:
                raise PeerFailed(f"at {url} has another http_token")
            if response.status_code != httpx.codes.OK:
                raise PeerFailed(f"at {url} answered with status {response.status_code}")
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > MAX_ANSWER_BYTES:
                    raise PeerFailed(f"at {url} sent too large an answer")
        return body
