"""The manual's commands and programs, run as a reader would run them.

The first month starts a worker and a gateway, and the other pages use them. Only addresses and
timeouts are changed.
"""

import contextlib
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.kafka.harness import Stack
from tests.kafka.process import PATIENCE, clean_environment, wait_for
from tests.manual import GUIDES, blocks_of
from tests.support import ROOT, free_port

pytestmark = pytest.mark.slow

WITHOUT_KAFKA = ["choosing-a-policy.md", "library.md", "method.md"]
# What a page's commands must print between them, if they did what the page says.
PRINTS = {
    "first-month.md": [
        r'"status":"ranked"',
        r'"status":"holdout"',
        r"Fairness cost .* of clicks",
        r'exposure = "1,',
        r"without max_per_provider 2",
    ],
    "http.md": [r'"status":"ranked"', r'"accepted":1'],
    "search-service.md": [r"^ranked \["],
    "providers.md": [r"[Mm]isallocation"],
    "rules.md": [r"^Published version", r"^Paused", r"^Resumed", r"^Erased the query"],
    "audit.md": [r"By the holdout", r'^"northwind","\d{4}-', r"Impression 'r-1'"],
    "files.md": [r"(^fair: .*\n){5}", r"Query red shoes\n[\d,]+ impressions?, debt"],
    "choosing-a-policy.md": [r"This policy removes", r"Minimum shares"],
    "library.md": [r"\) 99\n0\.00\d+$"],
    "method.md": [re.escape(blocks_of("method.md")[1].code)],
}


class Terminal:
    """One shell, in a folder that has the examples. It stops at the first command that fails."""

    def __init__(self, folder, env=None, addresses=None):
        self.folder = folder
        self.addresses = addresses or {}
        self.env = env or {}
        self._count = 0
        (folder / "examples").symlink_to(ROOT / "examples")
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._shell = subprocess.Popen(
            ["bash", "-e"],
            cwd=folder,
            env=clean_environment() | self.env | {"PATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.run("""curl() { command curl --silent --show-error --fail --noproxy '*' "$@"; }""")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._shell.pid, signal.SIGKILL)
        self._shell.communicate()

    def run(self, code):
        for theirs, ours in self.addresses.items():
            code = code.replace(theirs, ours)
        # A slow machine must not turn pages into fallbacks.
        code = re.sub(r"(stream-ranker traffic|examples/search.py)", r"\1 --timeout 60", code)
        code = code.replace("timeout=0.1", "timeout=60")
        self._count += 1
        output = self.folder / f"{self._count}.out"
        self._shell.stdin.write(f"{{\n{code}\n}} </dev/null >{output.name} 2>&1\necho done\n")
        self._shell.stdin.flush()
        is_done = self._shell.stdout.readline()
        printed = output.read_text(encoding="utf-8")
        assert is_done, f"{code}\n{printed}"
        return printed

    def follow(self, name):
        """Run a page from top to bottom, and compare each answer over HTTP with the one shown."""
        blocks, printed = blocks_of(name), []
        for block, following in zip(blocks, [*blocks[1:], None], strict=True):
            if block.language == "toml" and block.code.startswith("[default]"):
                (self.folder / "rules.toml").write_text(block.code, encoding="utf-8")
            if block.runs and block.language == "sh":
                printed.append(self.run(block.code))
                if "/v1/rank" in block.code and following and following.language == "json":
                    _check_answer(json.loads(printed[-1]), json.loads(following.code))
        if program := "".join(b.code for b in blocks if b.runs and b.language == "python"):
            printed.append(self.run(f"python -c {shlex.quote(program)}"))
        return "\n".join(printed)


def _check_answer(answer, shown):
    assert answer.keys() == shown.keys()
    assert sorted(answer["ranking"]) == sorted(shown["ranking"])
    assert (answer["status"], answer["warning"]) == (shown["status"], shown["warning"])


def _check_printed(name, printed):
    for pattern in PRINTS[name]:
        assert re.search(pattern, printed, re.MULTILINE), f"{pattern} is not in:\n{printed}"


@pytest.fixture(scope="module")
def month(bootstrap, tmp_path_factory):
    """The terminal in which the first month was run, and what that printed."""
    folder, metrics, http = tmp_path_factory.mktemp("month"), free_port(), free_port()
    with Stack(bootstrap, folder) as stack:
        feedback, replies = f"{stack.group}-feedback", f"{stack.group}-replies"
        stack.topics += [feedback, replies]
        env = stack.env | {
            "STREAM_RANKER_FEEDBACK_TOPIC": feedback,
            "STREAM_RANKER_METRICS_HOST": "127.0.0.1",
            "STREAM_RANKER_METRICS_PORT": str(metrics),
            "STREAM_RANKER_HTTP_PORT": str(http),
            "STREAM_RANKER_TIMEOUT_MS": "20000",
        }
        addresses = {
            "localhost:9092": bootstrap,
            "localhost:9464": f"127.0.0.1:{metrics}",
            "localhost:8080": f"127.0.0.1:{http}",
            "stream-ranker-replies": replies,
        }
        with Terminal(folder, env, addresses) as terminal:
            yield terminal, terminal.follow("first-month.md")


def test_every_page_with_code_is_run_here():
    with_code = {page.name for page in GUIDES if any(b.runs for b in blocks_of(page.name))}
    assert with_code == {"README.md", *PRINTS}


def test_the_readme(tmp_path):
    """Its scripts/demo is the real one, with the tests' own Python in place of a new install."""
    (tmp_path / "scripts").mkdir()
    shutil.copy(ROOT / "scripts/demo", tmp_path / "scripts")
    (tmp_path / "scripts/setup").symlink_to(shutil.which("true"))
    (tmp_path / ".venv").symlink_to(sys.prefix)
    demo, port = blocks_of("README.md")[0].code.partition("#")[0], free_port()
    with Terminal(tmp_path, addresses={"localhost:8080": f"127.0.0.1:{port}"}) as terminal:
        terminal.run(f"{demo} --port {port} --metrics-port 0 >demo.log 2>&1 &\ntouch demo.log")
        log = tmp_path / "demo.log"
        wait_for(lambda: "curl" in log.read_text(), "the demo's invitation", timeout=2 * PATIENCE)
        pages = [json.loads(terminal.follow("README.md"))["ranking"] for _ in range(6)]
    assert len({page[0] for page in pages}) == 3


def test_the_first_month(month):
    terminal, printed = month
    _check_printed("first-month.md", printed)
    for report in ("plan.html", "audit.html"):
        assert "<svg" in (terminal.folder / report).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", sorted(PRINTS.keys() - {"first-month.md", *WITHOUT_KAFKA}))
def test_a_page_on_kafka(name, month, tmp_path):
    first, _ = month
    with Terminal(tmp_path, first.env, first.addresses) as terminal:
        _check_printed(name, terminal.follow(name))


@pytest.mark.parametrize("name", WITHOUT_KAFKA)
def test_a_page_without_kafka(name, tmp_path):
    with Terminal(tmp_path) as terminal:
        _check_printed(name, terminal.follow(name))
