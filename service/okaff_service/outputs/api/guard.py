"""Turn away requests without the bearer token. It wraps the app, so no new route can forget it."""

from collections.abc import Callable
from hmac import compare_digest

from pydantic import SecretStr
from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from okaff_service.outputs.api.problems import problem_response

PROBES = ("/livez", "/readyz")


class TokenGuard:
    """A browser that opens `/` is refused with `sign_in`: the empty page, which asks for it."""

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
