import re
from pathlib import Path

import pytest

import okaff_service

ROOT = Path(okaff_service.__file__).parent
REPOSITORY = Path(__file__).parents[2]


@pytest.mark.parametrize(("library", "home"), [("confluent_kafka", "kafka"), ("fastapi", "api")])
def test_one_package_imports_each_framework(library, home):
    importing = re.compile(rf"^\s*(from|import) {library}\b", re.MULTILINE)
    users = {path.parent.name for path in ROOT.rglob("*.py") if importing.search(path.read_text())}
    assert users == {home}


def test_packages_import_only_from_rows_below_theirs_in_the_manual():
    manual = (REPOSITORY / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", manual.partition("## Packages")[2], re.MULTILINE)
    heights = {
        name.removesuffix(".py"): len(rows) - number
        for number, row in enumerate(rows)
        for name in re.findall(r"`(.+?)`", row)
    }
    packages = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert packages - heights.keys() == {"vendor"}
    upward = []
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        if own not in ("__main__", "contracts"):  # programs, which nothing imports
            used = set(re.findall(r"from okaff_service\.(\w+)", path.read_text())) - {own}
            upward += [(own, name) for name in used if heights.get(name, 0) >= heights.get(own, 1)]
    assert upward == []


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_files_that_a_newcomer_is_sent_to_exist(page):
    named = re.findall(r"`([\w/]+\.(?:py|md))`", (REPOSITORY / page).read_text(encoding="utf-8"))
    folders = ("core", "service", "tests", "docs")
    paths = [path.as_posix() for folder in folders for path in (REPOSITORY / folder).rglob("*")]
    assert named
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in paths)] == []
