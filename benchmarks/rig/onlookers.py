"""Those who ask a worker questions while it works: a browser and Prometheus."""

import json
import os
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

import httpx
from playwright.sync_api import Page, sync_playwright

from benchmarks.rig.processes import ROOT, Child
from tests.support.waiting import free_ports

# As in deploy/prometheus/prometheus.yml.
SCRAPE_INTERVAL_S = 5


def program(name: str) -> str:
    folders = [str(ROOT / "build/tools/debian/usr/bin"), *os.get_exec_path()]
    if path := shutil.which(name, path=os.pathsep.join(folders)):
        return path
    raise SystemExit(f"this benchmark needs {name} on PATH; make tools fetches Prometheus")


@contextmanager
def browser_tab(*, yielding: bool = False) -> Iterator[Page]:
    """A `yielding` browser only takes time that is left over, as if on a machine of its own."""
    with sync_playwright() as playwright, TemporaryDirectory() as folder:
        launcher = Path(folder, "chromium")
        prefix = [program("chrt"), "--idle", "0"] if yielding else []
        launcher.write_text(f'#!/bin/sh\nexec {shlex.join([*prefix, program("chromium")])} "$@"\n')
        launcher.chmod(0o700)
        yield playwright.chromium.launch(executable_path=launcher).new_page()


class Prometheus(Child):
    def __init__(self, worker_url: str, folder: Path) -> None:
        folder.mkdir()
        job = {"job_name": "okaff", "static_configs": [{"targets": [urlsplit(worker_url).netloc]}]}
        config = {"global": {"scrape_interval": f"{SCRAPE_INTERVAL_S}s"}, "scrape_configs": [job]}
        (folder / "config.yml").write_text(json.dumps(config))
        self._address = f"127.0.0.1:{free_ports(1)[0]}"
        command = [
            program("prometheus"),
            f"--config.file={folder / 'config.yml'}",
            f"--storage.tsdb.path={folder / 'data'}",
            f"--web.listen-address={self._address}",
        ]
        super().__init__(command, folder / "log")

    def scrapes(self) -> int:
        """How many have succeeded."""
        url, query = f"http://{self._address}/api/v1/query", {"query": "sum_over_time(up[1h])"}
        try:
            answer = httpx.get(url, params=query, trust_env=False).raise_for_status()
        except httpx.HTTPError:
            return 0  # it is still starting
        return sum(int(series["value"][1]) for series in answer.json()["data"]["result"])
