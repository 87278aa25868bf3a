"""Child processes that can be paused and pinned to a core, and what Linux says they use."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from benchmarks.rig.kafka import PATIENCE_S

ROOT = Path(__file__).parents[2]
_LOOK_EVERY_S = 0.02


class Cores(NamedTuple):
    measured: int
    harness: int


def split_cores() -> Cores:
    """Keep this process, and what it starts from now on, off the core that is measured."""
    allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(allowed) < 2:
        raise SystemExit("this benchmark needs Linux and two cores")
    cores = Cores(measured=allowed[-1], harness=allowed[0])
    pin(os.getpid(), cores.harness)
    return cores


def pin(pid: int, *cores: int) -> None:
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread.name), cores)


def cpu_seconds(task: Path) -> float:
    """User and system time of a process or thread, given its folder in /proc."""
    fields = (task / "stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Child:
    """Leaving its `with` block kills it. Both of its outputs go to the log."""

    def __init__(self, command: Sequence[str | Path], log: Path) -> None:
        self.log = log
        # A user's own settings must not reach a worker that is meant to run on the defaults.
        variables = {k: v for k, v in os.environ.items() if not k.startswith("OKAFF_")}
        with log.open("wb") as file:
            self._process = subprocess.Popen(
                command, stdout=file, stderr=file, cwd=ROOT, env=variables
            )
        self.pid = self._process.pid

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()

    def pause(self) -> None:
        self._process.send_signal(signal.SIGSTOP)

    def resume(self, *cores: int) -> None:
        self.check_alive()
        pin(self.pid, *cores)
        self._process.send_signal(signal.SIGCONT)

    def stop(self) -> None:
        """Let it finish its work and exit."""
        self._process.send_signal(signal.SIGCONT)
        self._process.terminate()
        if self._process.wait(PATIENCE_S):
            raise RuntimeError(f"a process failed as it stopped:\n{self._last_words()}")

    def check_alive(self) -> None:
        if (status := self._process.poll()) is not None:
            raise RuntimeError(f"a process exited with {status}:\n{self._last_words()}")

    def wait_until(self, condition: Callable[[], object], every_s: float = _LOOK_EVERY_S) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            self.check_alive()
            if time.monotonic() > deadline:
                raise TimeoutError(f"a process is stuck:\n{self._last_words()}")
            time.sleep(every_s)

    def cpu_s(self) -> float:
        return cpu_seconds(Path(f"/proc/{self.pid}"))

    def resident_bytes(self) -> int:
        return self._status_bytes("VmRSS")

    def peak_bytes(self) -> int:
        return self._status_bytes("VmHWM")

    def _status_bytes(self, name: str) -> int:
        words = Path(f"/proc/{self.pid}/status").read_text().split()
        return 1024 * int(words[words.index(f"{name}:") + 1])

    def _last_words(self) -> str:
        return f"{self.log.name}: {self.log.read_text()[-2000:]}"
