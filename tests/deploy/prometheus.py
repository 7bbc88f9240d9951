"""A real Prometheus, configured as in the Compose stack but for its targets and pace."""

import contextlib
import json
import subprocess
import urllib.error
import urllib.parse
import urllib.request

import yaml

from tests.deploy.tools import ALERTS, COMPOSE, find
from tests.kafka.process import wait_for
from tests.support import free_port

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Prometheus(contextlib.AbstractContextManager):
    def __init__(self, folder):
        self._address = f"127.0.0.1:{free_port()}"
        self._folder = folder
        config = yaml.safe_load((COMPOSE / "prometheus.yaml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(ALERTS)]
        for job in config["scrape_configs"]:
            del job["static_configs"]
            targets = self.scrape([], job["job_name"])
            job["file_sd_configs"] = [{"files": [str(targets)], "refresh_interval": "1s"}]
        (folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
        self._process = subprocess.Popen(
            [
                find("prometheus"),
                f"--config.file={folder}/prometheus.yaml",
                f"--storage.tsdb.path={folder}/data",
                f"--web.listen-address={self._address}",
                "--log.level=warn",
            ]
        )

    def __enter__(self):
        try:
            wait_for(self._answers, "Prometheus")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def scrape(self, workers, job="stream-ranker"):
        draft = self._folder / "targets.tmp"
        draft.write_text(json.dumps([{"targets": [f"127.0.0.1:{w.port}" for w in workers]}]))
        return draft.replace(self._folder / f"{job}.json")

    def api(self, path, **parameters):
        url = f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        try:
            with _direct.open(url, timeout=30) as response:
                return json.load(response)["data"]
        except urllib.error.HTTPError as error:
            with error:
                raise AssertionError(f"{parameters}: {error.read().decode()}") from None

    def query(self, expression):
        """Return [(labels, value)]. An expression that does not evaluate fails the test."""
        results = self.api("query", query=expression)["result"]
        return [(result["metric"], float(result["value"][1])) for result in results]

    def values(self, expression):
        return [value for _, value in self.query(expression)]

    def _answers(self):
        assert self._process.poll() is None, "Prometheus exited"
        with contextlib.suppress(OSError, AssertionError):
            return self.query("vector(1)")
        return False
