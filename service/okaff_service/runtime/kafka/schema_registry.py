"""Fetch schemas through confluent-kafka's Schema Registry client.

What this module raises names the registry's host and the kind of failure, and nothing that the
client or the server wrote, since that may repeat a credential.
"""

import logging
import re
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from math import inf
from subprocess import SubprocessError
from typing import Any
from urllib.parse import unquote, urlsplit
from uuid import UUID

from okaff_service.errors import UsageError
from okaff_service.ingest import Cause, DecoderUnavailable, RegistrySettings, Rejected, Schema

_TIMEOUT_S = 2.0
"""The most seconds that a request may take. It is short because the poll loop waits for it."""

_UNKNOWN_FOR_S = 10.0
"""An unknown id is asked about again after this many seconds, and not for every message."""

_UNKNOWN_IDS_KEPT = 10_000
"""The most unknown ids that are remembered, since bad input can hold any number of them."""

_LARGEST_ID = 2**31 - 1
"""A registry's ids are signed 32-bit integers, so a larger one is not asked about."""

_SCHEMA_NOT_FOUND = 40403
"""The registry's own error code for an id that it does not have."""

_BASE64 = re.compile(r"[A-Za-z0-9+/=\r\n]*")


def connect_registry(settings: RegistrySettings) -> "Registry | None":
    """None if no registry is set. Sends no request. Raises `UsageError` for a bad setting."""
    if settings.schema_registry_url is None:
        return None
    try:
        from confluent_kafka.schema_registry import SchemaRegistryClient

        complete = find_spec("fastavro") and find_spec("google.protobuf")
    except ImportError:
        complete = None
    if not complete:
        raise UsageError(
            "schema_registry_url needs the registry extra: in a clone, pip install '.[registry]'"
        )
    # The HTTP library would log every request.
    logging.getLogger("httpx2").setLevel(logging.WARNING)
    properties = _properties(settings.schema_registry_url.get_secret_value(), settings)
    try:
        return Registry(SchemaRegistryClient(properties), properties["url"])
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot use the schema_registry settings: {error}") from None


def _properties(urls: str, settings: RegistrySettings) -> dict[str, Any]:
    auth = settings.schema_registry_auth and settings.schema_registry_auth.get_secret_value()
    bare = []
    for url in urls.split(","):
        try:
            parts = urlsplit(url.strip())
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound or "@" in parts.path + parts.query + parts.fragment:
            raise UsageError("schema_registry_url must be of the form https://HOST:PORT")
        user_info, _, address = parts.netloc.rpartition("@")
        auth = auth or unquote(user_info)
        bare.append(f"{parts.scheme}://{address}{parts.path}")
    given = {
        "basic.auth.user.info": auth,
        "ssl.ca.location": settings.schema_registry_ca_file,
        "ssl.certificate.location": settings.schema_registry_cert_file,
        "ssl.key.location": settings.schema_registry_key_file,
    }
    # The worker does the retrying, between polls.
    fixed = {"url": ",".join(bare), "timeout": _TIMEOUT_S, "max.retries": 0}
    return fixed | {name: str(value) for name, value in given.items() if value}


class Registry:
    """A `SchemaSource`. Schemas never change, so each is fetched once."""

    def __init__(self, client: Any, url: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._client = client
        self._url = url
        self._clock = clock
        self._known: dict[int | UUID, Schema] = {}
        self._unusable: dict[int | UUID, str] = {}
        self._unknown_at: dict[int | UUID, float] = {}

    def schema(self, schema_id: int | UUID) -> Schema | None:
        if schema_id in self._known:
            return self._known[schema_id]
        if schema_id in self._unusable:
            raise Rejected(Cause.UNKNOWN_SCHEMA, self._unusable[schema_id])
        if isinstance(schema_id, int) and not 0 < schema_id <= _LARGEST_ID:
            return None
        if self._clock() - self._unknown_at.get(schema_id, -inf) < _UNKNOWN_FOR_S:
            return None
        self._learn(schema_id)
        return self.schema(schema_id)

    def _learn(self, schema_id: int | UUID) -> None:
        from okaff_service.runtime.kafka.proto_compiler import BadProto

        try:
            self._known[schema_id] = self._fetch(schema_id)
        except BadProto as error:
            self._unusable[schema_id] = f"schema {schema_id} does not compile: {error!s:.300}"
        except Exception as error:  # Whatever went wrong, the message is not to blame.
            if not _is_unknown(schema_id, error):
                raise DecoderUnavailable(
                    f"the Schema Registry at {self._url} {_failure(error)}"
                ) from None
            if len(self._unknown_at) >= _UNKNOWN_IDS_KEPT:
                self._unknown_at.clear()
            self._unknown_at[schema_id] = self._clock()

    def _fetch(self, schema_id: int | UUID) -> Schema:
        if isinstance(schema_id, UUID):
            found = self._ask(partial(self._client.get_schema_by_guid, str(schema_id)))
        else:
            found = self._ask(partial(self._client.get_schema, schema_id))
        references: dict[str, str] = {}
        text = self._text(found, references)
        return Schema(found.schema_type or "AVRO", text, tuple(references.items()))

    def _text(self, schema: Any, references: dict[str, str]) -> str:
        """Adds all that the schema refers to, to `references`."""
        from okaff_service.runtime.kafka.proto_compiler import compiled

        for link in schema.references or ():
            if link.name not in references:
                found = self._ask(partial(self._version, link))
                references[link.name] = self._text(found, references)
        text: str = schema.schema_str
        return compiled(text, references) if _lacks_descriptor(schema) else text

    def _version(self, link: Any, fmt: str | None) -> Any:
        return self._client.get_version(link.subject, link.version, True, fmt).schema

    def _ask(self, get: Callable[..., Any]) -> Any:
        """A Protobuf schema as a descriptor if the registry will; any other as it was written.

        Asked for the serialized form, Apicurio answers 400 for Avro, and Karapace answers 500 or
        sends the text for some Protobuf.
        """
        try:
            found = get(fmt="serialized")
        except Exception as error:
            if getattr(error, "http_status_code", None) in (None, 401, 403, 404):
                raise
        else:
            if not _lacks_descriptor(found):
                return found
            # The client's caches do not tell the serialized form from the text.
            self._client.clear_caches()
        return get(fmt=None)


def _lacks_descriptor(schema: Any) -> bool:
    return schema.schema_type == "PROTOBUF" and not _BASE64.fullmatch(schema.schema_str)


def _is_unknown(schema_id: int | UUID, error: Exception) -> bool:
    if isinstance(schema_id, UUID):  # A registry with no GUIDs lacks the whole route.
        return getattr(error, "http_status_code", None) == 404
    return getattr(error, "error_code", None) == _SCHEMA_NOT_FOUND


def _failure(error: Exception) -> str:
    status = getattr(error, "http_status_code", None)
    if isinstance(error, OSError | SubprocessError):
        return (
            f"sent a .proto text, and the compiler failed ({type(error).__name__}): "
            "it needs the registry extra and a temporary folder"
        )
    if status in (401, 403):
        return f"refused the request (HTTP {status}): check schema_registry_auth"
    if status is not None:
        return f"answered HTTP {status}"
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "has a certificate that is not trusted: check schema_registry_ca_file"
    return f"cannot be reached ({type(error).__name__})"
