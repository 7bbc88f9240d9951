"""The manual's code runs, its links lead somewhere, and imports point the way it says."""

import ast
import re
import shlex
import subprocess
import sys

import pytest

from stream_ranker.engine import Reason
from tests.support import COMMAND, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    *("cli", "tools", "gateway", "audit", "worker", "client", "forecast", "report", "files"),
    *("metrics", "kafka", "settings", "engine", "messages", "expohedron"),
]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_library_example_runs():
    page = (ROOT / "docs/library.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    answer, drift = done.stdout.splitlines()
    assert answer.endswith(" 99") and float(drift) < 0.01


def test_the_plan_example_is_what_plan_prints():
    page = (ROOT / "docs/choosing-a-policy.md").read_text(encoding="utf-8")
    command, shown = re.search(r"```sh\n(.*?)```\s+```text\n(.*?)```", page, re.DOTALL).groups()
    arguments = [*COMMAND, *shlex.split(command)[1:]]
    assert subprocess.check_output(arguments, cwd=ROOT, text=True).split() == shown.split()


def test_every_dead_letter_reason_is_explained():
    page = (ROOT / "docs/messages.md").read_text(encoding="utf-8")
    assert [reason for reason in Reason if f"| `{reason}` |" not in page] == []


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_down(layer):
    above = set(LAYERS[: LAYERS.index(layer)])
    for path in (ROOT / "stream_ranker" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("stream_ranker"):
                named = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert not above.intersection(named), path
