"""Every call that a worker makes to another worker.

The address comes from offset metadata, so it and its answer are untrusted. Nothing that comes back
reaches our own caller unless it parses as the answer that was asked for. Only trusted peers are
called. A worker that has no list of them, and no token to give away, calls loopback alone.
"""

from collections.abc import Mapping
from functools import cache
from ssl import create_default_context
from typing import TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from okaff_service.outputs.api.access.addresses import (
    TrustedHosts,
    host_of,
    is_loopback,
    is_worker_url,
)
from okaff_service.outputs.api.settings import ApiSettings
from okaff_service.outputs.http_call import CallFailed, call

MAX_ANSWER_BYTES = 32 * 2**20
"""A larger answer is dropped, so that a stranger at a peer's address cannot exhaust memory."""

_Response = TypeVar("_Response", bound=BaseModel)
# Loading the system's certificates is slow, so it is done once, and only if there is a peer.
_tls = cache(create_default_context)


class CallRefused(CallFailed):
    """The settings or the release of one of the two workers rule the call out."""


class PeerClient:
    def __init__(self, settings: ApiSettings) -> None:
        token = settings.http_token
        self._headers = {"authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        self._timeout_s = settings.peer_timeout_s
        self._trusted = TrustedHosts(settings.trusted_peers)
        self._trusts_loopback = not (token or settings.trusted_peers)

    async def post(
        self,
        url: str,
        name: str,
        body: BaseModel,
        model: type[_Response],
        work_s: float = 0.0,
        headers: Mapping[str, str] | None = None,
    ) -> _Response:
        """As `fetch`, for an answer in JSON."""
        answer = await self.fetch(url, name, body, work_s, MAX_ANSWER_BYTES, headers)
        try:
            return model.model_validate_json(answer)
        except ValidationError:
            raise CallFailed(f"at {url} does not answer as a worker does") from None

    async def fetch(
        self,
        url: str,
        name: str,
        body: BaseModel,
        work_s: float,
        max_bytes: int,
        headers: Mapping[str, str] | None = None,
    ) -> bytearray:
        """Call /peer/`name`, and allow `work_s` beyond the usual time-out.

        After `CallFailed`, the peer may or may not have acted.
        """
        if not is_worker_url(url):
            raise CallRefused("has an address that is not a plain http or https URL")
        is_local = self._trusts_loopback and is_loopback(host_of(url))
        if not (is_local or self._trusted.include(url)):
            raise CallRefused(f"at {url} is not among this worker's trusted_peers")
        try:
            return await call(
                "POST",
                f"{url.rstrip('/')}/peer/{name}",
                content=body.model_dump_json(),
                headers={**self._headers, **(headers or {})},
                tls=_tls(),
                timeout_s=self._timeout_s + work_s,
                max_bytes=max_bytes,
                check=_check_status,
            )
        except CallFailed as failure:
            raise type(failure)(f"at {url} {failure}") from None


def _check_status(response: httpx.Response) -> None:
    if response.status_code == httpx.codes.UNAUTHORIZED:
        raise CallRefused("has another http_token")
    if response.status_code in (httpx.codes.FORBIDDEN, httpx.codes.NOT_FOUND):
        raise CallRefused(f"answered with status {response.status_code}")
    if response.status_code != httpx.codes.OK:
        raise CallFailed(f"answered with status {response.status_code}")
