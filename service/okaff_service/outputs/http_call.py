"""One HTTP request to a server that may be slow, or may not be the one that was meant.

It follows no redirect or proxy, and has a bounded time and size.
"""

import asyncio
import logging
import ssl
from collections.abc import Callable, Mapping
from typing import Any

import httpx

logging.getLogger("httpx").setLevel(logging.WARNING)  # it would log every call


class CallFailed(Exception):
    """The message ends a sentence about the server. It never quotes the untrusted answer."""


async def call(
    method: str,
    url: str,
    *,
    headers: Mapping[str, str],
    tls: ssl.SSLContext,
    timeout_s: float,
    max_bytes: int,
    check: Callable[[httpx.Response], None],
    **request: Any,
) -> bytearray:
    """Return the answer's body. `check` sees its status and headers first, and may raise."""
    sent_headers = {"accept-encoding": "identity", "content-type": "application/json", **headers}
    body = bytearray()
    try:
        # httpx's own time-outs start again with every byte that arrives.
        async with (
            asyncio.timeout(timeout_s),
            httpx.AsyncClient(verify=tls, trust_env=False, timeout=None) as client,
            client.stream(method, url, headers=sent_headers, **request) as response,
        ):
            check(response)
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > max_bytes:
                    raise CallFailed("sent too large an answer")
    except TimeoutError:
        raise CallFailed(f"did not answer within {timeout_s:g} s") from None
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        raise CallFailed(_why(error)) from None
    return body


def _why(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"has a certificate that is not trusted ({cause.verify_message})"
        if isinstance(cause, ssl.SSLError):
            return f"cannot agree on TLS ({cause.reason})"
        cause = cause.__cause__ or cause.__context__
    return "cannot be reached"
