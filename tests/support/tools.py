"""Programs that check the deploy files. `make tools` fetches them."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
TOOLS = ROOT / "build" / "tools"
_FOLDERS = ("conda/bin", "debian/usr/bin", "node_modules/.bin")


def give_up(why):
    """Skip a test that cannot run here. In CI, where all must run, fail it."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)


def missing(what):
    give_up(f"{what} is not installed: run make tools")


def tool(name):
    path = os.pathsep.join([*(str(TOOLS / folder) for folder in _FOLDERS), *os.get_exec_path()])
    return shutil.which(name, path=path) or missing(name)


def output_of(name, *arguments, given=None):
    """What the program printed. It must succeed."""
    command = [tool(name), *arguments]
    done = subprocess.run(
        command, input=given, capture_output=True, text=True, timeout=120, cwd=ROOT, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
