"""What a gateway does by itself, as a process whose broker is down."""

import json
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from stream_ranker.gateway import bounds
from tests.gateway.support import Gateway
from tests.kafka.process import PATIENCE, clean_environment
from tests.support import COMMAND, free_port

SCORES = {"c": 0.3, "a": 0.9, "masked": "-inf", "b": 0.5, "d": 0.0}
LONG = {"query_id": "q", "candidates": SCORES, "timeout_ms": 20_000}


def after(code):
    """The command, once `code` has run in its process."""
    return [sys.executable, "-c", f"{code}\nfrom stream_ranker.cli import main\nmain()"]


def start(folder, *flags, **changed_bounds):
    changes = {"START_SECONDS": 0} | changed_bounds
    command = after(f"from stream_ranker.gateway import bounds; vars(bounds).update({changes})")
    nowhere = ["--bootstrap-servers", f"127.0.0.1:{free_port()}", "--timeout-ms", 1]
    return Gateway(folder / "log", *nowhere, *flags, command=command)


def connect(gateway, data):
    line = socket.create_connection(("127.0.0.1", gateway.port), PATIENCE)
    line.sendall(data)
    return line


def raw_request(body, more=""):
    return f"POST /v1/rank HTTP/1.1\r\ncontent-length: {len(body)}\r\n{more}\r\n{body}".encode()


def code_of(line):
    with line:
        return int(line.recv(4096).split()[1])


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    flags = ["--depth", 4, "--max-in-flight", 2, "--max-message-bytes", 100_000]
    with start(tmp_path_factory.mktemp("gateway"), *flags) as process:
        yield process


def test_it_stays_in_service_and_gives_the_sorted_page(gateway):
    before = gateway.metric("gateway_answers_total", status="unavailable")
    answer = gateway.rank(candidates=SCORES, impression_id=7)
    assert answer.pop("cause")
    assert answer == {
        "ranking": ["a", "b", "c", "d"],
        "status": "unavailable",
        "is_fallback": True,
        "query_id": "q",
        "impression_id": "7",
        **dict.fromkeys(("sequence", "relevance_version", "warning", "rules_version")),
    }
    shaped = {"exclude": ["b"], "pinned": {"ad": 2}, "policy": {"depth": 3}}
    assert gateway.rank(candidates=SCORES, **shaped)["ranking"] == ["a", "ad", "c"]
    assert gateway.metric("gateway_answers_total", status="unavailable") == before + 2
    assert gateway.metric("gateway_answer_seconds_count") == before + 2
    assert gateway.metric("gateway_connected") == 0
    assert gateway.get("/readyz")[0] == gateway.get("/healthz")[0] == 200


@pytest.mark.parametrize(
    "body",
    [
        '\ufeff{"query_id": "q", "candidates": {"b": 1, "a": 2}}'.encode(),
        '{"query_id": "q", "candidates": {"b": -Infinity, "a": 0}}',
        '{"queryId": "q", "candidates": [{"_id": "b", "_score": 1}, {"_id": "a", "_score": 2}]}',
        json.dumps({"query_id": '\\"' + "[" * 99 + "]" * 99, "candidates": {"b": 1, "a": 2}}),
    ],
)
def test_bodies_as_other_programs_write_them(gateway, body):
    status, answer = gateway.post("/v1/rank", body)
    assert (status, answer.get("ranking")) == (200, ["a", "b"]), answer


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("rank", "", "not valid JSON"),
        ("rank", b'{"query_id": "\xff"}', "JSON|UTF-8"),
        ("rank", "[]", "one JSON object"),
        ("rank", {"candidates": SCORES}, "query_id"),
        ("rank", {"query_id": "q", "exlude": ["a"]}, "exlude"),
        ("rank", {"query_id": "q", "holdout": "A"}, "holdout"),
        ("rank", {"query_id": "q", "length": "5"}, "length"),
        ("rank", {"query_id": "q", "policy": {"depth": 0}}, "depth"),
        ("rank", {"query_id": "q", "timeout_ms": "soon"}, "timeout_ms"),
        ("rank", {"query_id": "q", "timeout_ms": -1}, "timeout_ms"),
        ("rank", '{"query_id": "q", "own": ' + "[" * 32 + "]" * 32 + "}", "nested"),
        pytest.param("rank", '{"own": ' + "[" * 50_000, "JSON", id="unclosed"),
        ("feedback", {"item": "a"}, "impression_id"),
        pytest.param("feedback", [{}] * (bounds.FEEDBACK_EVENTS + 1), "10000 events", id="many"),
    ],
)
def test_a_wrong_body_gets_400_and_its_cause(gateway, path, body, cause):
    status, answer = gateway.post(f"/v1/{path}", body)
    assert status == 400 and any(word in answer["cause"] for word in cause.split("|")), answer


def test_the_deepest_nesting_that_is_allowed(gateway):
    assert (
        gateway.post("/v1/rank", '{"query_id": "q", "own": ' + "[" * 31 + "]" * 31 + "}")[0] == 200
    )


def test_a_large_body_gets_413_however_it_comes(gateway):
    assert gateway.post("/v1/rank", b" " * (20 << 20))[0] == 413
    assert gateway.post("/v1/rank", iter([b" " * 60_000] * 2))[0] == 413
    promised = b"POST /v1/rank HTTP/1.1\r\ncontent-length: 100001\r\n\r\n"
    assert code_of(connect(gateway, promised)) == 413


def test_wrong_requests(gateway):
    header = f"own: {'x' * bounds.HEAD_BYTES}"
    assert code_of(connect(gateway, raw_request('{"query_id": 1}', header + "\r\n"))) == 400
    assert code_of(connect(gateway, f"GET /healthz HTTP/1.1\r\n{header}".encode())) == 400
    assert code_of(connect(gateway, b"hello\r\n")) == 400
    assert gateway.get("/v1/rank")[0] == gateway.post("/metrics", "")[0] == 405
    assert gateway.get("/v2/rank")[0] == 404


def test_an_offer_of_http_2_is_declined_and_the_body_is_read(gateway):
    offer = "connection: Upgrade, HTTP2-Settings\r\nupgrade: h2c\r\nhttp2-settings: AAEAAEAA\r\n"
    assert code_of(connect(gateway, raw_request('{"query_id": "q"}', offer))) == 200
    assert code_of(connect(gateway, b"CONNECT gateway:80 HTTP/1.1\r\n\r\n")) == 400


def test_the_bounds_on_connections(tmp_path):
    with start(tmp_path, CONNECTIONS=2) as gateway:
        request = raw_request(json.dumps(LONG))
        with connect(gateway, request * (bounds.PIPELINED + 2)) as line, suppress(ConnectionError):
            assert line.recv(1) == b""
        with connect(gateway, request), connect(gateway, request):
            assert code_of(connect(gateway, b"")) == 503
        gateway.until(lambda: gateway.get("/healthz")[0] == 200, "room for a connection")
        gateway.until(lambda: gateway.metric("gateway_in_flight") == 0, "the places")


def test_overload_gets_the_fallback_and_callers_who_leave_free_their_place(gateway):
    lines = [connect(gateway, raw_request(json.dumps(LONG))) for _ in range(2)]
    gateway.until(lambda: gateway.metric("gateway_in_flight") == 2, "both requests")
    answer = gateway.rank(**LONG)
    assert (answer["cause"], answer["ranking"]) == ("the gateway is overloaded", [*"abcd"])
    assert gateway.post("/v1/feedback", {"impression_id": "r", "item": "a"})[0] == 503
    assert gateway.metric("gateway_overloaded_total") == 2
    for line in lines:
        line.close()
    gateway.until(lambda: gateway.metric("gateway_in_flight") == 0, "the places")
    assert gateway.metric("gateway_abandoned_total") == 2


def test_slow_callers_hold_no_place_and_are_sent_away(tmp_path):
    changes = {"TRANSFER_SECONDS": 2, "FEEDBACK_SECONDS": 0.01}
    with start(tmp_path, "--max-in-flight", 1, **changes) as gateway:
        whole = raw_request(json.dumps(LONG))
        silent, *slow = [connect(gateway, whole[:end]) for end in (0, 20, -1, -1)]
        assert "overloaded" not in gateway.rank()["cause"]
        assert gateway.post("/v1/feedback", {"impression_id": "r", "item": "a"})[0] == 503
        assert gateway.metric("gateway_overloaded_total") == 0
        assert [code_of(line) for line in slow] == [408] * 3
        with silent:
            assert silent.recv(1) == b""


def test_a_caller_who_takes_no_responses_is_cut_off_though_it_keeps_asking(tmp_path):
    def is_cut_off():
        try:
            line.sendall(b"GET /openapi.json HTTP/1.1\r\n\r\n" * 50)
        except ConnectionError:
            return True
        return False

    changes = {"TRANSFER_SECONDS": 1, "IDLE_SECONDS": 3600, "PIPELINED": 10**6}
    with start(tmp_path, **changes) as gateway, connect(gateway, b"") as line:
        gateway.until(is_cut_off, "the end of the connection")
        assert gateway.metric("gateway_responses_total", code="408") == 0
        assert gateway.rank(candidates=SCORES)["ranking"][0] == "a"


def test_a_request_that_waits_behind_another_is_not_taken_for_slow(tmp_path):
    first = raw_request(json.dumps(LONG | {"timeout_ms": 4_000}))
    second = raw_request('{"query_id": "q"}', "connection: close\r\n")
    with start(tmp_path, TRANSFER_SECONDS=2) as gateway, connect(gateway, first) as line:
        for part in (second[:-1], second[-1:]):
            gateway.get("/healthz")  # by then it has read what came before
            line.sendall(part)
        with line.makefile("rb") as responses:
            assert re.findall(rb"HTTP/1.1 (\d+)", responses.read()) == [b"200", b"200"]


def test_large_bodies_share_a_budget_while_they_arrive_and_another_while_they_wait(tmp_path):
    size = 1_000_000
    fitting = bounds.HELD_BYTES // size + 1  # the last one exceeds it
    large = json.dumps(LONG | {"own": "x" * size})
    whole = raw_request(large)

    def large_answer():
        return gateway.post("/v1/rank", large.replace("20000", "0"))

    with start(tmp_path, TRANSFER_SECONDS=3600) as gateway, ExitStack() as callers:
        lines = [callers.enter_context(connect(gateway, whole[:-1])) for _ in range(fitting)]
        # Each turn reads 64 KiB of every line. One that was still arriving beside the next large
        # request could be the one to be refused.
        for _ in range(64):
            gateway.get("/healthz")
        gateway.until(lambda: large_answer()[0] == 503, "the budget to be spent")
        assert "too many large requests" in large_answer()[1]["cause"]
        assert gateway.rank(candidates=SCORES)["ranking"][0] == "a"

        for line in lines:
            line.sendall(whole[-1:])
        gateway.until(lambda: gateway.metric("gateway_in_flight") == fitting, "all to wait")
        status, answer = large_answer()
        assert (status, answer["cause"]) == (200, "the gateway is overloaded")

        callers.close()
        gateway.until(lambda: gateway.metric("gateway_in_flight") == 0, "the callers to leave")
        status, answer = large_answer()
        assert status == 200 and "overloaded" not in answer["cause"]


def test_keys_guard_the_posts_follow_their_file_and_are_never_logged(tmp_path):
    def status(key, scheme="Bearer"):
        return gateway.post("/v1/rank", {"query_id": "q"}, Authorization=f"{scheme} {key}")[0]

    keys = tmp_path / "keys"
    keys.write_text("\ufefffirst-key\r\n\r\n# the app\r\n second-key \r\n", encoding="utf-8")
    with start(tmp_path, "--api-keys-file", keys, "--log-level", "debug") as gateway:
        assert status("first-key") == status("second-key", "bearer") == 200
        assert {*map(status, ("", "first-ke", "# the app")), status("first-key", "Basic")} == {401}
        assert gateway.post("/v1/feedback", [])[0] == 401
        for path in ("/healthz", "/readyz", "/metrics", "/openapi.json"):
            assert gateway.get(path)[0] == 200

        keys.write_text("third-key\n")
        gateway.until(lambda: status("third-key") == 200, "the new key")
        assert status("first-key") == 401
        keys.unlink()
        gateway.until(lambda: "the keys stay" in gateway.log(), "the warning")
        assert status("third-key") == 200
        keys.write_text("")
        gateway.until(lambda: status("third-key") == 401, "the end of all keys")
        for key in ("first-ke", "second-key", "third-key"):
            assert key not in gateway.log() + gateway.get("/metrics")[1]


def test_sigterm_fails_readiness_and_finishes_what_is_held(tmp_path):
    with start(tmp_path, "--drain-seconds", 3600) as gateway, ThreadPoolExecutor() as pool:
        gateway.process.terminate()
        gateway.until(lambda: gateway.get("/readyz")[0] == 503, "readiness to fail")
        with connect(gateway, raw_request('{"query_id": "q"}')) as line:
            assert b"connection: close" in line.recv(4096)
        held = pool.submit(gateway.rank, **LONG | {"timeout_ms": 3_000})
        gateway.until(lambda: held.done() or gateway.metric("gateway_in_flight"), "the request")
        assert gateway.stop() == 0  # a second signal ends the drain
        assert held.result()["ranking"] == [*"abcd", "masked"]


def test_it_loads_neither_numpy_nor_numba(tmp_path):
    command = after("import sys; sys.modules.update(numpy=None, numba=None)")
    flags = ["--bootstrap-servers", f"127.0.0.1:{free_port()}", "--exposure", "1,0.5"]
    gateway = Gateway(tmp_path / "log", *flags, command=command)
    try:
        gateway.until(lambda: gateway.get("/healthz")[0], "its port")
        answer = gateway.rank(candidates=SCORES, policy={"exposure": "rbp:0.5"}, timeout_ms=0)
        assert answer["ranking"][0] == "a"
    finally:
        gateway.kill()


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        (COMMAND, ["--host", "0.0.0.0"], "give --api-keys-file, or --no-auth"),
        (COMMAND, ["--api-keys-file", "a-key-by-mistake"], "cannot read --api-keys-file: No such"),
        (COMMAND, ["--api-keys-file", "/dev/null"], "holds no key"),
        (COMMAND, [], "Address already in use"),
        (after("import sys; sys.modules['uvloop'] = None"), [], "'stream-ranker[http]'"),
    ],
)
def test_it_says_why_it_does_not_start(gateway, command, flags, message):
    command = [*command, "serve", "--port", str(gateway.port), *flags]
    done = subprocess.run(
        command, env=clean_environment(), capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode in (1, 2) and message in done.stderr
    assert "Traceback" not in done.stderr and "a-key-by-mistake" not in done.stderr
