"""Sign in to Amazon MSK with IAM: SASL/OAUTHBEARER, with tokens from AWS's own signer."""

import logging
import time
from threading import Lock

from okaff_service.errors import ServiceError, UsageError

logger = logging.getLogger(__name__)

PROPERTIES = {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}

_RETRY_AFTER_S = 10.0
"""While tokens cannot be signed, a client asks for another within this many seconds."""


class MskTokens:
    """librdkafka's token callback, shared by a process's clients. Any thread may call it.

    The first token is signed here, where a failure can be raised. From a callback, librdkafka
    would only report a time-out.
    """

    def __init__(self, region: str) -> None:
        self._region = region
        self._lock = Lock()
        self.failure: str | None = None
        self._sign()

    def __call__(self, _: str) -> tuple[str, float]:
        """A token, and when it expires in seconds since 1970."""
        with self._lock:
            if time.time() >= self._renew_at_s:
                self._renew()
            # No client can be made without a token. So the last one is offered even when it has
            # expired: the broker refuses it, and the client soon asks again.
            return self._token, max(self._expires_at_s, time.time() + _RETRY_AFTER_S)

    def _renew(self) -> None:
        try:
            self._sign()
        except ServiceError as error:
            if self.failure is None:
                logger.warning("%s", error)
            self.failure = str(error)
            self._renew_at_s = time.time() + _RETRY_AFTER_S / 2
        else:
            self.failure = None

    def _sign(self) -> None:
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            raise UsageError(
                "msk_iam_region needs the msk extra: run pip install '.[msk]' in okaff's folder"
            ) from None
        try:
            token, expires_at_ms = MSKAuthTokenProvider.generate_auth_token(self._region)
        except Exception as error:  # each source of credentials has errors of its own
            # The signer does not check that it found any.
            none_found = isinstance(error, AttributeError) and error.name == "access_key"
            why = "no AWS credentials were found" if none_found else error
            raise ServiceError(f"cannot sign in to MSK: {why}") from None
        self._token: str = token
        self._expires_at_s: float = expires_at_ms / 1e3
        self._renew_at_s = (time.time() + self._expires_at_s) / 2
