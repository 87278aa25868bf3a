"""Wait for a condition, never for a fixed time."""

import random
import socket
import time
from itertools import islice


def eventually(probe, what, timeout_s=60):
    """The first truthy result of `probe`."""
    deadline = time.monotonic() + timeout_s
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s} s for {what}")
        time.sleep(0.05)
    return result


def free_ports(count):
    """Below the ephemeral range, from which any client could take one before its server starts."""
    candidates = random.SystemRandom().sample(range(10_000, 32_768), 100 + count)
    return list(islice(filter(_is_free, candidates), count))


def _is_free(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True
