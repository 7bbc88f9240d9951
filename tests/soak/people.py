"""What goes on beside the faults: an operator's commands, and callers of the gateway."""

import contextlib
import itertools
import json
import random
import subprocess
import threading
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.kafka.process import PATIENCE, clean_environment, wait_for
from tests.kafka.traffic import SearchTraffic
from tests.support import COMMAND, ROOT, free_port

PROFILES = ("grid", "strict")
GRID = "0.85,1,0.9,0.6,0.45,0.5,0.45,0.3,0.25,0.28,0.2,0.1"
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextlib.contextmanager
def _repeating(*steps):
    """Run each (seconds, function) again and again, on its own thread, during the block."""
    done = threading.Event()

    def repeat(seconds, step):
        while not done.wait(seconds):
            step()

    with ThreadPoolExecutor(len(steps)) as pool:
        running = [pool.submit(repeat, *step) for step in steps]
        try:
            yield
        finally:
            done.set()
    for each in running:
        each.result()


class Operator:
    """Runs the real commands. One may give up during a fault; the topics say what it did.

    What it erases has queries and sellers of its own, so that all else can be checked exactly.
    """

    def __init__(self, stack, seed):
        self.done = Counter()
        self._stack, self._random = stack, random.Random(seed)
        self._producer = stack.producer()
        self._queries = [f"leaving {number}" for number in range(4)]
        self._versions = {}  # of those that are loaded, and have no erasure under way
        self._clock = itertools.count(1)
        # A version inside the pause and one after it show that both ends were obeyed.
        self._changes = itertools.cycle(["apply", "pause", "apply", "resume", "apply", "rollback"])

    def working(self):
        for query in self._queries:
            self._load(query)
        return _repeating((0.2, self._ask), (1, self._change_rules), (2, self._forget))

    def latest_version(self):
        shown = wait_for(lambda: self._run("rules show", "--json"), "the rules")
        return json.loads(shown)["version"]

    def _ask(self):
        asked = [(query, {"impression_id": f"o-{next(self._clock)}"}) for query in self._queries]
        self._stack.produce(self._stack.impressions, asked, self._producer)

    def _change_rules(self):
        change = next(self._changes)
        if change == "apply":
            (path := self._stack.folder / "rules.toml").write_text(self._rules())
            self._run("rules apply", path)
        else:
            self._run("rules rollback" if change == "rollback" else change)

    def _rules(self):
        pick = self._random.choice
        return (
            f"[default]\nmin_ndcg = {pick([0.9, 0.95, 0.98])}\n"
            + pick(["", "max_per_provider = 1\n", "max_per_provider = 2\ndepth = 12\n"])
            + f"[profiles.grid]\nexposure = '{GRID}'\n"
            + f"[profiles.strict]\nmin_page_ndcg = {pick([0.94, 0.99])}\nmax_per_provider = 1\n"
            + pick(["", "[minimum_shares]\nnew = 0.2\n"])
        )

    def _forget(self):
        self._run("forget", "--provider", f"leaver {self._random.randrange(3)}", "--wait", 1)
        query = self._random.choice(self._queries)
        stored = query in self._versions and self._run("inspect", query, "--json")
        if stored and json.loads(stored)["version"] == self._versions[query]:
            del self._versions[query]
            if "Erased" in self._run("forget", "--query", query, "--wait", 60):
                self._load(query)

    def _load(self, query):
        self._versions[query] = version = next(self._clock)
        sellers = ["leaver 0", "leaver 1", "leaver 2", "stayer 0", "stayer 1"] * 3
        items = [
            {"id": f"left-{number}", "score": 0.9 - number / 40, "provider": seller}
            for number, seller in enumerate(sellers)
        ]
        update = {"version": version, "items": items}
        self._stack.produce(self._stack.relevance, [(query, update)], self._producer)

    def _run(self, command, *arguments):
        """Return its output, which is empty if it gave up."""
        result = self._stack.run(*command.split(), *arguments)
        assert result.returncode in (0, 1) and "Traceback" not in result.stderr, result.stderr
        self.done[f"{command} gave up" if result.returncode else command] += 1
        return "" if result.returncode else result.stdout


class Callers:
    """Ask a gateway, which no fault is aimed at, and which must answer every request."""

    def __init__(self, stack, seed, shape):
        self._stack, self._port = stack, free_port()
        self._statuses = {}  # by impression id
        self._traffic = SearchTraffic(stack, 1000, 20, seed, **shape)

    @contextlib.contextmanager
    def calling(self):
        stack, command = (
            self._stack,
            [*COMMAND, "serve", "--host=127.0.0.1", f"--port={self._port}"],
        )
        with (stack.folder / "gateway.log").open("wb") as log:
            gateway = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=ROOT, env=clean_environment() | stack.env
            )
        try:
            wait_for(self._is_up, "the gateway")
            with _repeating((0.02, self._call)):
                yield
                before = len(self._answered())
                wait_for(lambda: len(self._answered()) > before, "a worker's answer over HTTP")
        finally:
            gateway.terminate()
            gateway.wait(PATIENCE)

    def check(self, evidence):
        """What a worker answered is on the record. Counts the answers, the late by their record."""
        recorded = {ranking.impression_id: ranking.status for ranking in evidence.rankings}
        unrecorded = self._answered() - recorded.keys()
        assert not unrecorded, f"{len(unrecorded)} answers over HTTP have no record"
        return Counter(
            f"late ({recorded.get(name, 'never')} on the record)" if status == "late" else status
            for name, status in self._statuses.items()
        )

    def _answered(self):
        statuses = self._statuses.copy()
        return {name for name, status in statuses.items() if status in ("ranked", "holdout")}

    def _is_up(self):
        with contextlib.suppress(OSError), _direct.open(self._url("healthz"), timeout=PATIENCE):
            return True

    def _call(self):
        _, message = self._traffic.impression(self._traffic.random.choice(self._traffic.queries))
        message |= {"impression_id": f"h-{self._traffic.sent}", "timeout_ms": 2000}
        message.pop("deadline_ms", None)
        request = urllib.request.Request(
            self._url("v1/rank"), json.dumps(message).encode(), {"Content-Type": "application/json"}
        )
        with _direct.open(request, timeout=PATIENCE) as response:
            self._statuses[message["impression_id"]] = json.load(response)["status"]

    def _url(self, path):
        return f"http://127.0.0.1:{self._port}/{path}"
