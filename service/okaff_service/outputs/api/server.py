"""Run the API under uvicorn, on a thread beside the worker."""

import errno
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread

import uvicorn
from fastapi import FastAPI

from okaff_service.errors import ServiceError, UsageError
from okaff_service.outputs.api.access.addresses import is_loopback


class HttpServer:
    """It binds its port at once, so that a second worker with the same id fails before it joins."""

    def __init__(self, host: str, port: int, local_only: bool = True) -> None:
        """If `local_only`, a host beyond loopback raises `UsageError`, and nothing is bound."""
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            # A name is looked up once, so the address that is checked is the one that is bound.
            address = socket.getaddrinfo(host or "0.0.0.0", port, family, socket.SOCK_STREAM)[0][4]
            ip = str(address[0])
            if local_only and not is_loopback(ip):
                raise UsageError(
                    f"http_host {host!r} would show every stream to the network: set "
                    "OKAFF_HTTP_TOKEN, or allow that with http_open = true (OKAFF_HTTP_OPEN=true)"
                )
            self._socket = socket.create_server(address, family=family)
        except (OSError, TypeError, ValueError) as error:  # the last two are for malformed names
            raise ServiceError(f"cannot listen on {host}:{port}: {_why(error)}") from None
        self.port: int = self._socket.getsockname()[1]
        name = socket.gethostname() if ip in ("0.0.0.0", "::") else host
        if local_only and not is_loopback(name):
            name = ip  # other workers would not trust the name to lead to loopback
        self.url = f"http://[{name}]:{self.port}" if ":" in name else f"http://{name}:{self.port}"

    @contextmanager
    def serving(self, app: FastAPI) -> Iterator[None]:
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="warning",
            access_log=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=2,
        )
        server = uvicorn.Server(config)
        thread = Thread(target=server.run, args=([self._socket],), name="http", daemon=True)
        thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            thread.join()
            self._socket.close()


def _why(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.EADDRINUSE, errno.EACCES):
        return f"{os.strerror(error.errno)}; choose another with --port"
    return f"{error}; http_host must be an address of this machine, or 0.0.0.0 for all"
