"""What a worker's address may look like, and which addresses the operator trusts."""

import re
from collections.abc import Iterable
from ipaddress import IPv6Address, ip_address
from urllib.parse import urlsplit

# A worker's URL has no user name, password, query or fragment, and no ".." in its path.
_WORKER_URL = re.compile(
    r"https?://([\w.-]+|\[[0-9a-fA-F:.]+\])(:(?P<port>[0-9]{1,5}))?(/[\w~-][\w.~-]*)*/?", re.ASCII
)
_PATTERN = re.compile(r"(?P<host>[\w.*-]+|\[[0-9a-f:.]+\])(:(?P<port>[0-9]{1,5}))?", re.ASCII)
_DEFAULT_PORTS = {"http": 80, "https": 443}


def is_worker_url(url: str) -> bool:
    match = _WORKER_URL.fullmatch(url)
    return match is not None and int(match["port"] or 0) <= 65_535


def host_of(url: str) -> str:
    """The host in lower case, with no port or brackets. It is empty if the URL cannot be read."""
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def is_loopback(host: str) -> bool:
    """Of names only localhost counts, since the owner of any other can point it anywhere."""
    try:
        address = ip_address(host)
    except ValueError:
        return host == "localhost"
    # Python's releases differ on whether ::ffff:127.0.0.1 is loopback.
    mapped = address.ipv4_mapped if isinstance(address, IPv6Address) else None
    return (mapped or address).is_loopback


class TrustedHosts:
    """Patterns of the form HOST[:PORT]. Raises ValueError for a malformed one."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._trusted = re.compile("|".join(map(_as_regex, patterns)) or "(?!)", re.ASCII)

    def include(self, url: str) -> bool:
        if not is_worker_url(url):
            return False
        try:
            parts = urlsplit(url)
        except ValueError:  # brackets around something that is no IPv6 address
            return False
        port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
        return self._trusted.fullmatch(f"{parts.hostname} {port}") is not None


def _as_regex(pattern: str) -> str:
    match = _PATTERN.fullmatch(pattern.lower())
    if match is None or not match["host"].strip("*."):
        raise ValueError("write each as HOST[:PORT], such as *.okaff.default.svc or 10.0.3.*:8000")
    host = match["host"].strip("[]")
    # A star stops at a dot, or worker-* would take in worker-1.example.com.
    star = "[0-9]+" if re.fullmatch(r"[0-9.*]+", host) else r"[\w-]*"
    port = int(match["port"]) if match["port"] else "[0-9]+"
    return f"{star.join(map(re.escape, host.split('*')))} {port}"
