"""Run the sidecar under uvicorn, on a thread beside the worker."""

import errno
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from threading import Thread

import uvicorn
from fastapi import FastAPI

from okaff_service.errors import ServiceError


class HttpServer:
    """Takes its port at once, so that a second worker with the same id stops before Kafka."""

    def __init__(self, host: str, port: int) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, port), family=family)
        except (OSError, TypeError) as error:  # TypeError is for a name that cannot be encoded
            raise ServiceError(f"cannot listen on {host}:{port}: {_why(error)}") from None
        self.port: int = self._socket.getsockname()[1]
        self.is_loopback = ip_address(self._socket.getsockname()[0]).is_loopback
        name = socket.gethostname() if host in ("", "0.0.0.0", "::") else host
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
