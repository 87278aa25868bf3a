"""Replay the Dockerfile in a temporary folder, then run its command and its health check.

This finds a file that is not copied, a dependency that only the tests have, and a health check
that cannot fail. It uses this machine's Python and user, so it says nothing of the base image.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import httpx

from tests.support.tools import ROOT
from tests.support.waiting import eventually, free_ports


def stages(folder):
    """Each stage's arguments by instruction, with its absolute paths moved under `folder`."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
    for path in ("/opt/okaff", "/var/lib/okaff"):
        text = text.replace(path, f"{folder}{path}")
    found = []
    for line in text.splitlines():
        instruction, _, arguments = line.partition(" ")
        if instruction == "FROM":
            found.append(defaultdict(list))
        if instruction.isupper():
            found[-1][instruction].append(arguments)
    return found


def build(stage, source):
    allowed = (ROOT / ".dockerignore").read_text().splitlines()
    source.mkdir()
    for arguments in stage["COPY"]:
        *names, target = arguments.split()
        for name in names:
            assert f"!{name}" in allowed, f".dockerignore leaves out {name}"
            copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
            copy(ROOT / name, source / target)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for command in stage["RUN"]:
        subprocess.run(command, shell=True, cwd=source, env=os.environ | {"PATH": path}, check=True)
    shutil.rmtree(source)  # the last stage does not have it


def run(stage, folder):
    port, no_broker = free_ports(2)
    words = shlex.split(os.path.expandvars(" ".join(stage["ENV"])))
    environment = dict(word.split("=", 1) for word in words) | {
        "OKAFF_HTTP_PORT": str(port),
        "OKAFF_BOOTSTRAP_SERVERS": f"127.0.0.1:{no_broker}",
    }
    check = json.loads(stage["HEALTHCHECK"][0].partition("CMD")[2])

    def is_healthy():
        done = subprocess.run(check, env=environment, capture_output=True, timeout=30, check=False)
        return done.returncode == 0

    subprocess.run(["python", "-c", "import openpyxl, pyarrow"], env=environment, check=True)
    assert not is_healthy(), "the health check passes with no worker"
    command = [*json.loads(stage["ENTRYPOINT"][0]), *json.loads(stage["CMD"][0])]
    bare = subprocess.run(
        command, env=environment, cwd=folder, capture_output=True, timeout=60, check=False
    )
    assert (bare.returncode, b"OKAFF_HTTP_TOKEN" in bare.stderr) == (2, True), bare.stderr
    environment["OKAFF_HTTP_HOST"] = "127.0.0.1"
    worker = subprocess.Popen(command, env=environment, cwd=folder)
    try:
        eventually(is_healthy, "the health check to pass")
        with httpx.Client(trust_env=False, follow_redirects=True) as http:
            for path in ("/", "/metrics"):
                http.get(f"http://127.0.0.1:{port}{path}").raise_for_status()
        worker.terminate()
        assert worker.wait(timeout=60) == 0
    finally:
        worker.kill()


def main():
    with tempfile.TemporaryDirectory(prefix="okaff-image-") as folder:
        first, last = stages(folder)
        build(first, Path(folder, "src"))
        run(last, folder)
    print("The image's worker refuses to be open. On loopback it starts, is healthy and stops.")


if __name__ == "__main__":
    main()
