"""One Alertmanager's API v2."""

import json
import re
import ssl
from base64 import b64encode
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

import httpx
from pydantic import AwareDatetime, BaseModel, TypeAdapter

from okaff_service.errors import UsageError
from okaff_service.outputs.alertmanager.alert import ActiveAlert
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.http_call import CallFailed, call
from okaff_service.records import PartitionId

MAX_ANSWER_BYTES = 64 * 2**20
"""A larger answer is dropped, so that a wrong address cannot exhaust memory."""
_ROUTE = "/api/v2/alerts"
# These two go before the summary, where a notification that is cut short still shows them.
_LOST_PREFIX = "The worker lost its state, and can no longer tell whether this goes on: "
_ENDED_PREFIX = "This has already ended: "
_PLACE = re.compile(r"([^/]+)/([0-9]{1,9})/(.*)", re.DOTALL)  # topic, partition and stream


class PostableAlert(NamedTuple):
    """An alert as Alertmanager holds it, which is until `ends_s`."""

    alert: ActiveAlert
    starts_s: float
    ends_s: float
    resolves: bool = False


class _GettableAlert(BaseModel):
    labels: dict[str, str]
    annotations: dict[str, str] = {}
    generatorURL: str = ""
    startsAt: AwareDatetime
    endsAt: AwareDatetime


_LIST = TypeAdapter(list[_GettableAlert])
_REQUIRED_LABELS = {"stream", "kind", "severity", "topic", "partition"}
"""An alert that lacks any of these is not a worker's, whatever consumer group it names."""


def base_urls(settings: AlertingSettings) -> list[str]:
    given = (url.get_secret_value().rstrip("/") for url in settings.alertmanager_url)
    return list(dict.fromkeys(url.removesuffix(_ROUTE) for url in given))


def tls_context(settings: AlertingSettings) -> ssl.SSLContext:
    """Raises `UsageError` if a file is unfit."""
    name = "alertmanager_ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.alertmanager_ca_file)
        if settings.alertmanager_cert_file:
            name = "alertmanager_cert_file and its key"
            # With no password at all, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(
                settings.alertmanager_cert_file, settings.alertmanager_key_file, password=""
            )
    except OSError as error:
        why = "it must be PEM, not encrypted" if isinstance(error, ssl.SSLError) else error.strerror
        raise UsageError(f"cannot use {name}: {why}") from None
    return context


class Alertmanager:
    """Calls raise `CallFailed`. Times are converted between our clock and Alertmanager's.

    Alertmanager takes an end in its future to mean that the alert still fires. Without the
    conversion, a worker whose clock is ahead would resolve nothing.
    """

    def __init__(
        self, url: str, settings: AlertingSettings, tls: ssl.SSLContext, now_s: Callable[[], float]
    ) -> None:
        self.url = url
        self._timeout_s = settings.alertmanager_timeout_s
        self._tls = tls
        self._now_s = now_s
        self._ahead_s = 0.0
        self._headers = {}
        if settings.alertmanager_token:
            token = settings.alertmanager_token.get_secret_value()
            self._headers["authorization"] = f"Bearer {token}"
        elif settings.alertmanager_auth:
            pair = settings.alertmanager_auth.get_secret_value().encode(errors="surrogateescape")
            self._headers["authorization"] = f"Basic {b64encode(pair).decode()}"

    async def open_alerts(self, group: str) -> list[PostableAlert]:
        """The alerts of all the group's workers, including silenced and inhibited ones."""
        matchers = [f"consumer_group={_quoted(group)}", 'partition=~"[0-9]{1,9}"']
        try:
            listed = _LIST.validate_json(await self._call("GET", params={"filter": matchers}))
            return [
                self._postable(found) for found in listed if found.labels.keys() >= _REQUIRED_LABELS
            ]
        except ValueError:
            raise CallFailed("does not answer as an Alertmanager does") from None

    async def send(self, postables: Iterable[PostableAlert]) -> None:
        alerts = [
            {
                "labels": dict(postable.alert.labels),
                "annotations": _annotations(postable),
                "generatorURL": postable.alert.generator_url,
                "startsAt": self._their_time(postable.starts_s),
                "endsAt": self._their_time(postable.ends_s),
            }
            for postable in postables
        ]
        await self._call("POST", content=json.dumps(alerts))

    def _postable(self, found: _GettableAlert) -> PostableAlert:
        """The reverse of `_annotations`. An earlier release's alerts have none of its additions."""
        annotations = found.annotations
        summary = annotations.get("summary", "")
        if summary:
            annotations["summary"] = summary.removeprefix(_LOST_PREFIX).removeprefix(_ENDED_PREFIX)
        onset = None
        with suppress(ValueError):
            from_s, until_s = map(int, annotations.pop("onset", "").split("/"))
            onset = from_s, until_s
        topic_id, _, lineage_root = annotations.pop("state", "").partition("/")
        sent_again = bool(annotations.pop("sent_again", ""))
        partition = PartitionId(found.labels["topic"], int(found.labels["partition"]))
        renamed_to = None
        if place := _PLACE.fullmatch(annotations.pop("watched_at", "")):
            partition = PartitionId(place[1], int(place[2]))
            renamed_to = None if place[3] == found.labels["stream"] else place[3]
        alert = ActiveAlert(
            partition,
            tuple(sorted(found.labels.items())),
            annotations,
            found.generatorURL,
            onset=onset,
            topic_id=topic_id,
            lineage_root=lineage_root,
            lost=summary.startswith(_LOST_PREFIX),
            sent_again=sent_again,
            renamed_to=renamed_to,
            raised_s=self._our_time_s(found.startsAt),
        )
        return PostableAlert(alert, alert.raised_s, self._our_time_s(found.endsAt))

    def _our_time_s(self, moment: datetime) -> float:
        return moment.timestamp() - self._ahead_s

    def _their_time(self, moment_s: float) -> str:
        moment = datetime.fromtimestamp(moment_s + self._ahead_s, UTC)
        return moment.isoformat(timespec="milliseconds")

    async def _call(self, method: str, **request: Any) -> bytearray:
        return await call(
            method,
            self.url + _ROUTE,
            headers=self._headers,
            tls=self._tls,
            timeout_s=self._timeout_s,
            max_bytes=MAX_ANSWER_BYTES,
            check=self._read_headers,
            **request,
        )

    def _read_headers(self, response: httpx.Response) -> None:
        with suppress(ValueError):
            # The Date header is rounded down to a second, so a time that is converted by it is
            # never in Alertmanager's future.
            dated = parsedate_to_datetime(response.headers.get("date", ""))
            self._ahead_s = dated.replace(tzinfo=dated.tzinfo or UTC).timestamp() - self._now_s()
        if not response.is_success:
            unauthorised = response.status_code in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN)
            hint = "; check alertmanager_auth or alertmanager_token" if unauthorised else ""
            raise CallFailed(f"answered with status {response.status_code}{hint}")


def _annotations(postable: PostableAlert) -> dict[str, str]:
    """Add what the alert's next owner needs, since Alertmanager is all that workers share."""
    alert = postable.alert
    annotations = dict(alert.annotations)
    if (alert.lost or alert.ended) and not postable.resolves:
        note = _ENDED_PREFIX if alert.ended else _LOST_PREFIX
        annotations["summary"] = note + annotations.get("summary", "")
    if alert.onset:
        annotations["onset"] = "/".join(map(str, alert.onset))
    if alert.lineage_root:
        annotations["state"] = f"{alert.topic_id}/{alert.lineage_root}"
    if alert.sent_again:
        annotations["sent_again"] = "true"
    place = [*map(str, alert.partition), alert.stream]
    if place != [alert.label[name] for name in ("topic", "partition", "stream")]:
        annotations["watched_at"] = "/".join(place)
    return annotations


def _quoted(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return f'"{escaped}"'
