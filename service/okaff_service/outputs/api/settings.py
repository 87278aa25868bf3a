"""Where the API listens, whom it trusts, and what it shows."""

from pydantic import Field, PositiveFloat, field_validator

from okaff_service.outputs.api.access.addresses import TrustedHosts, is_worker_url
from okaff_service.setting_types import BearerToken, NameList, SettingsGroup


class ApiSettings(SettingsGroup):
    """HTTP"""

    http_host: str = "127.0.0.1"
    """Address to listen on. One beyond loopback needs http_token or http_open."""
    http_port: int = Field(default=8000, ge=0, le=65_535)
    """Port to listen on; 0 picks a free one."""
    http_token: BearerToken | None = None
    """A bearer token that every request but the probes must carry. Set it as a variable: other
    users of a machine can read flags."""
    http_open: bool = False
    """With no token, let whoever can reach the port read every stream, at any address and under
    any host name."""
    trusted_peers: NameList = ()
    """The hosts of the other workers, such as *.okaff.default.svc, separated by commas. No others
    are called. With neither this nor a token, only loopback is."""
    advertised_url: str | None = Field(default=None, max_length=512)
    """How other workers reach this one. Default: the address it listens on."""
    peer_timeout_s: PositiveFloat = 3.0
    """Seconds to wait for another worker's part of an answer."""
    history_streams: int = Field(default=100, ge=0, le=1_000)
    """How many streams' latest readings a worker keeps for the page."""

    @property
    def local_only(self) -> bool:
        """Whether the API is for this machine alone: it has no token, and was not opened."""
        return self.http_token is None and not self.http_open

    @field_validator("trusted_peers")
    @classmethod
    def _are_host_patterns(cls, patterns: tuple[str, ...]) -> tuple[str, ...]:
        TrustedHosts(patterns)
        return patterns

    @field_validator("advertised_url")
    @classmethod
    def _peers_would_call_it(cls, url: str | None) -> str | None:
        if url is not None and not is_worker_url(url):
            raise ValueError("write it as http(s)://HOST[:PORT][/PATH], with no password or query")
        return url
