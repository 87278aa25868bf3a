"""Which Alertmanagers are told of open episodes, and how."""

import re
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator
from pydantic_settings import NoDecode

from okaff_service.alerting.labels import IdLabels
from okaff_service.setting_types import BearerToken, NameList, SettingsGroup, split_commas


class AlertingSettings(SettingsGroup):
    """Alertmanager"""

    alertmanager_url: Annotated[tuple[SecretStr, ...], NoDecode, BeforeValidator(split_commas)] = ()
    """Where to send open episodes, such as http://alertmanager:9093. Name each member of a cluster,
    separated by commas."""
    id_labels: NameList = ()
    """Labels from parts of a stream's id, such as {site}/{gateway}/*. The first to fit counts."""
    page_url: str | None = None
    """Where people open the page, for the link in an alert. Default: the advertised address."""
    alertmanager_auth: SecretStr | None = None
    """USER:PASSWORD, for basic authentication."""
    alertmanager_token: BearerToken | None = None
    """A bearer token."""
    alertmanager_ca_file: Path | None = None
    """Certificates to trust, in PEM."""
    alertmanager_cert_file: Path | None = None
    """The client's certificate, in PEM."""
    alertmanager_key_file: Path | None = None
    """The key of the client's certificate, in PEM."""
    alertmanager_timeout_s: float = Field(default=10.0, gt=0, le=600)
    """Seconds to wait for an answer."""
    alertmanager_resend_s: float = Field(default=30.0, ge=1)
    """Seconds between repeats of an open alert. A change is sent at once."""
    alertmanager_hold_s: float = Field(default=7 * 86_400.0, le=366 * 86_400)
    """Seconds for which an alert stays open when no worker repeats it."""
    alertmanager_group_wait_s: int = Field(default=30, ge=3, le=3_600)
    """The shortest group_wait of the routes that take sensors' alerts, in seconds."""

    def alertmanager_settle_s(self) -> float:
        """Time enough for every worker to repeat its alerts, and for Alertmanager to notify.

        The shipped routes wait at most twice their shortest `group_wait`.
        """
        return 3 * max(self.alertmanager_resend_s, self.alertmanager_group_wait_s)

    @field_validator("alertmanager_url")
    @classmethod
    def _are_addresses(cls, urls: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        if not all(_is_web_address(url.get_secret_value()) for url in urls):
            raise ValueError(
                "write each as http(s)://HOST[:PORT][/PATH], and a password in alertmanager_auth"
            )
        return urls

    @field_validator("page_url")
    @classmethod
    def _is_an_address(cls, url: str | None) -> str | None:
        if url is not None and not _is_web_address(url):
            raise ValueError("write it as http(s)://HOST[:PORT][/PATH], with no password or query")
        return url

    @field_validator("id_labels")
    @classmethod
    def _name_labels(cls, forms: tuple[str, ...]) -> tuple[str, ...]:
        IdLabels(forms)
        return forms

    @field_validator("alertmanager_auth")
    @classmethod
    def _has_two_parts(cls, auth: SecretStr | None) -> SecretStr | None:
        if auth is not None and ":" not in auth.get_secret_value():
            raise ValueError("write it as USER:PASSWORD")
        return auth and SecretStr(auth.get_secret_value().rstrip("\r\n"))

    @model_validator(mode="after")
    def _alerting_agrees(self) -> Self:
        if self.alertmanager_auth and self.alertmanager_token:
            raise ValueError("set alertmanager_auth or alertmanager_token, not both")
        if self.alertmanager_key_file and not self.alertmanager_cert_file:
            raise ValueError("alertmanager_key_file needs alertmanager_cert_file")
        if self.alertmanager_hold_s < 3 * self.alertmanager_resend_s:
            raise ValueError(
                "alertmanager_hold_s must be at least three times alertmanager_resend_s, "
                "or one lost repeat would resolve an alert"
            )
        return self


def _is_web_address(url: str) -> bool:
    if not re.fullmatch(r"https?://[^\s@?#\x00-\x1f\x7f]+", url):
        return False
    try:
        parts = urlsplit(url)
        return bool((parts.hostname or "").encode("idna")) and parts.port != 0
    except ValueError:
        return False
