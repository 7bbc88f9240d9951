"""One real worker process, seen as an operator sees it: signals, logs and HTTP."""

import contextlib
import json
import os
import signal
import subprocess
import time
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from tests.support import ROOT, free_port

PATIENCE = 120  # Seconds. Only a failing test waits this long.
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, what, timeout=PATIENCE, interval=0.1):
    """Return the first true value of `condition()`, or fail naming `what`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}"
        time.sleep(interval)
    return value


def clean_environment():
    return {k: v for k, v in os.environ.items() if not k.startswith("STREAM_RANKER_")}


class Worker:
    def __init__(self, command, log_path, env=None):
        self.port = free_port()
        self.log_path = log_path
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [*command, "--metrics-host", "127.0.0.1", "--metrics-port", str(self.port)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=ROOT,
                env=clean_environment() | (env or {}),
            )

    @property
    def alive(self):
        return self.process.poll() is None

    def get(self, path):
        """Return (status, body), or (None, "") if nothing answers."""
        try:
            with _direct.open(f"http://127.0.0.1:{self.port}{path}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return None, ""

    def until(self, condition, what, timeout=PATIENCE):
        """Like `wait_for`, but fail at once if the worker exits."""

        def check():
            assert self.alive, f"the worker exited with {self.process.returncode}:\n{self.log()}"
            return condition()

        return wait_for(check, what, timeout)

    def wait_ready(self, timeout=PATIENCE):
        self.until(lambda: self.get("/readyz")[0] == 200, "/readyz", timeout)
        return self

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """Sum the series of stream_ranker_`name` that have these labels."""
        return sum(
            sample.value
            for sample in self.samples()
            if sample.name == f"stream_ranker_{name}" and labels.items() <= sample.labels.items()
        )

    def log(self):
        """Return all that the worker printed."""
        return self.log_path.read_text(errors="replace")

    def events(self):
        """Return the log's JSON lines."""
        events = []
        for line in self.log().splitlines():
            with contextlib.suppress(ValueError):
                events.append(json.loads(line))
        return events

    def wait_exit(self, timeout=PATIENCE):
        return self.process.wait(timeout)

    def stop(self):
        """Send SIGTERM and return the exit status."""
        self.process.terminate()
        return self.wait_exit()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def wake(self):
        self.process.send_signal(signal.SIGCONT)
