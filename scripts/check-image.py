"""Runs inside the image, as its user. Arguments: the version, and the entry point as JSON."""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

VERSION, ENTRY = sys.argv[1], json.loads(sys.argv[2])
CACHE = Path(os.environ["XDG_CACHE_HOME"])
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def expect(holds: object, what: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {what}")
    print(f"ok: {what}", flush=True)


def output(*arguments: str) -> str:
    return subprocess.check_output([*ENTRY, *arguments], text=True, timeout=600)


def rank(url: str) -> dict[str, object]:
    body = {"query_id": "q", "candidates": {"a": 0.8, "b": 0.9}, "timeout_ms": 5000}
    headers = {"Content-Type": "application/json"}
    with DIRECT.open(urllib.request.Request(url, json.dumps(body).encode(), headers)) as answer:
        return json.load(answer)


def answer_of(arguments: list[str], address: str) -> dict[str, object]:
    """Start a server, read its port where its output matches `address`, ask it, and stop it."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*ENTRY, *arguments], **pipes) as server:
        try:
            ports = (found[1] for line in server.stdout if (found := re.search(address, line)))
            answer = rank(f"http://127.0.0.1:{next(ports)}/v1/rank")
            server.terminate()
            server.communicate(timeout=60)
        finally:
            server.kill()
    expect(server.returncode == 0, f"`{' '.join(arguments)}` stops on SIGTERM with 0")
    return answer


expect(os.getuid() == 10001, "it runs as user 10001")
expect(output("--version").split()[-1] == VERSION, f"it is version {VERSION}")
# Small jobs run uncompiled when kernels are missing, so only this proves that all are there.
warm_up = "import stream_ranker.engine as engine; engine.warm_up()"
subprocess.run([sys.executable, "-P", "-c", warm_up], check=True)
subprocess.run([sys.executable, "-c", "import fastavro, google.protobuf"], check=True)
expect(output("demo"), "the demo runs")

with tempfile.TemporaryDirectory() as folder:
    events, records = Path(folder, "events.jsonl"), Path(folder, "records.jsonl")
    items = [{"id": n, "score": n / 10, "provider": n % 2} for n in range(1, 6)]
    events.write_text(json.dumps({"type": "impression", "query_id": "q", "candidates": items}))
    records.write_text(output("replay", str(events), "--record-details"))
    expect(json.loads(output("audit", str(records), "--json"))["providers"], "the audit runs")

answer = answer_of(["demo", "--serve"], r"127\.0\.0\.1:(\d+)/v1/rank")
expect(answer["status"] == "ranked", "the gateway gives a worker's ranking")
with socket.socket() as absent:  # bound but not listening, so it refuses every connection
    absent.bind(("127.0.0.1", 0))
    brokers = f"--bootstrap-servers=127.0.0.1:{absent.getsockname()[1]}"
    answer = answer_of(["serve", "--port=0", brokers], r'"port": ?(\d+)')
expect(answer["ranking"] == ["b", "a"], "with no Kafka, `serve` sorts")
expect(not list(CACHE.rglob("*.nbc")), "nothing was compiled")
