"""What must work, or fail clearly, with no broker to ask."""

import contextlib
import json
import socket
import subprocess
import time
from collections import deque
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, Producer

from stream_ranker import log
from stream_ranker.errors import SettingError, WorkerError
from stream_ranker.kafka import properties
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.refusals import Refusals
from stream_ranker.kafka.tokens import TokenSource
from stream_ranker.settings import Config
from tests.kafka import tokens
from tests.kafka.commands import flags, invoke, statuses
from tests.kafka.process import PATIENCE, Worker, clean_environment
from tests.support import COMMAND

SECRET = "s3cret-Vb72mQ"
OAUTH = flags({"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"})


@pytest.fixture(autouse=True)
def no_earlier_secrets(monkeypatch):
    monkeypatch.setattr(log, "_secrets", {})
    monkeypatch.setattr(log, "_tokens", deque())


@pytest.fixture
def nowhere():
    """A port that is ours, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        yield SimpleNamespace(address=address, env={"STREAM_RANKER_BOOTSTRAP_SERVERS": address})


@pytest.fixture
def start(nowhere, tmp_path):
    workers = []

    def start(*given):
        path = tmp_path / f"{len(workers)}.log"
        workers.append(Worker([*COMMAND, "run", *given], path, nowhere.env))
        return workers[-1]

    yield start
    for worker in workers:
        worker.kill()


@pytest.mark.parametrize(
    ("pair", "named"),
    [
        ("acks=1", "acks=all"),
        ("topic.acks=0", "acks=all"),
        ("enable.idempotence=false", "enable.idempotence=true"),
        ("enable.auto.commit=true", "enable.auto.commit=false"),
        ("isolation.level=read_uncommitted", "isolation.level=read_committed"),
        ("auto.offset.reset=latest", "auto.offset.reset=earliest"),
        ("partitioner=consistent", "partitioner=murmur2_random"),
        ("partition.assignment.strategy=cooperative-sticky", "strategy=range"),
        ("transactional.id=x", "use --instance-id"),
        ("group.id=x", "use --group-id"),
        ("no.such.property=1", '"no.such.property"'),
        ("compression.type=rar", '"compression.codec"'),
        ("retries=0", "`retries`"),
        ("max.in.flight=6", "`max.in.flight`"),
        ("stats_cb=x", "stats_cb"),
        ("ssl.ca.location=/no/such/file", "ssl.ca.location"),
        *(
            (f"transaction.timeout.ms={bad}", "transaction.timeout.ms must be a whole number")
            for bad in ("", "abc", "30s", "1e4", "010", "1.5", "4294977296")
        ),
        ("batch.size=0", '"batch.size"'),
    ],
)
def test_a_wrong_property_is_named(nowhere, pair, named):
    result = invoke(nowhere, "inspect", "q", "--kafka=security.protocol=SSL", f"--kafka={pair}")
    assert result.exit_code == 2
    assert named in result.stderr


@pytest.mark.parametrize(
    ("given", "named"),
    [
        (["--kafka=max.poll.interval.ms=5000"], "max.poll.interval.ms"),
        (["--kafka=message.timeout.ms=60000"], "transaction.timeout.ms"),
        (["--kafka=group.protocol=eager"], "group.protocol"),
        (["--group-protocol=consumer", "--kafka=session.timeout.ms=9000"], "session.timeout.ms"),
    ],
)
def test_properties_of_the_workers_own_clients_are_judged_before_any_wait(start, given, named):
    worker = start(*given)
    assert worker.wait_exit() == 2
    assert named in worker.log()
    assert "Traceback" not in worker.log()


def test_a_socket_timeout_may_exceed_the_transaction_timeout():
    config = Config(kafka={"socket.timeout.ms": "30000"})
    Clients(config).rehearse(Producer, properties.transactional(config, "w0"))
    assert properties.reader(config)["socket.timeout.ms"] == "30000"


@pytest.mark.parametrize(
    ("settings", "milliseconds"),
    [
        ({}, 10_000),
        ({"static_membership": True}, 45_000),
        ({"static_membership": True, "hand_over": True}, 10_000),
    ],
)
def test_only_a_member_that_keeps_its_partitions_has_a_long_session(settings, milliseconds):
    member = properties.member(Config(instance_id="w0", **settings))
    assert member["session.timeout.ms"] == milliseconds


def test_a_metrics_port_in_use(nowhere):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        arguments = ["run", "--metrics-host=127.0.0.1", f"--metrics-port={port}"]
        env = clean_environment() | nowhere.env
        done = subprocess.run(
            [*COMMAND, *arguments], env=env, capture_output=True, timeout=PATIENCE
        )
    assert done.returncode == 1
    message = json.loads(done.stderr)["message"]
    assert f"127.0.0.1:{port}" in message
    assert "choose another --metrics-port" in message


def test_a_worker_with_no_broker_waits_alive_and_stops_on_request(start, nowhere, tmp_path):
    (user := tmp_path / "user").write_text("stream-ranker")
    login = {"security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN", "sasl.password": "a"}
    worker = start("--stuck-seconds=8", *flags(login), f"--kafka-file=sasl.username={user}")
    cause = f"Kafka at {nowhere.address} is unreachable"
    worker.until(lambda: cause in worker.get("/readyz")[1], "/readyz to say why")
    assert statuses(worker, "/healthz", seconds=9) == {200}
    assert worker.get("/readyz")[0] == 503
    assert worker.stop() == 0

    events = [json.loads(line) for line in worker.log().splitlines()]
    assert any(cause in event.get("cause", "") for event in events)
    assert "Connection refused" in worker.log()
    assert len(events) < 12
    assert "[redacted]" not in worker.log(), "neither secret may garble the log"


@pytest.mark.parametrize("secret", [SECRET, "x", "two\nlines-of-a-key", 'with "quotes" \\ é'])
@pytest.mark.parametrize("key", ["security.protocol", "linger.ms", "acks", "debug"])
def test_an_error_does_not_quote_what_a_file_holds(nowhere, tmp_path, key, secret):
    (file := tmp_path / "secret").write_text(secret)
    result = invoke(nowhere, "inspect", "q", f"--kafka-file={key}={file}")
    assert result.exit_code == 2
    assert key in result.stderr
    assert not any(line in result.stderr for line in secret.splitlines() if line != "x")
    assert '"x"' not in result.stderr
    assert "exactly" in result.stderr or key != "acks"


def test_a_short_secret_is_hidden_only_as_a_value():
    log.hide(["a", SECRET])
    text = f'a bad value "a" in sasl.password = a, and{SECRET}too; key=a'
    assert log.redacted(text) == (
        'a bad value "[redacted]" in sasl.password = [redacted], and[redacted]too; key=[redacted]'
    )


@pytest.mark.parametrize(
    ("given", "named"),
    [
        (OAUTH, "needs a source of tokens"),
        (["--oauth-callback=tests.kafka.tokens:fetch"], "sasl.mechanism=OAUTHBEARER"),
        ([*OAUTH, "--oauth-callback=no_such_module:token"], "No module named 'no_such_module'"),
        ([*OAUTH, "--oauth-callback=tests.kafka.tokens:absent"], "no attribute 'absent'"),
        ([*OAUTH, "--oauth-callback=tests.kafka.oidc:ISSUER"], "is not a function"),
    ],
)
def test_a_callback_that_cannot_work(nowhere, given, named):
    result = invoke(nowhere, "inspect", "q", *given)
    assert result.exit_code == 2
    assert named in result.stderr


def source_of(monkeypatch, function):
    monkeypatch.setattr(tokens, "fetch", function)
    return TokenSource("tests.kafka.tokens:fetch", lambda _: None)


@pytest.mark.parametrize(
    "answer",
    [
        lambda now: None,
        lambda now: SECRET,
        lambda now: (SECRET.encode(), now + 900),
        lambda now: (now + 900, SECRET),
        lambda now: ("", now + 900),
        lambda now: (SECRET + "\n", now + 900),
        lambda now: (SECRET, 900),
        lambda now: (SECRET, (now + 900) * 1000),
        lambda now: (SECRET, float("nan")),
        lambda now: (SECRET, now + 900, 7),
    ],
)
def test_junk_from_a_callback_is_refused_unseen(monkeypatch, answer):
    with pytest.raises(SettingError, match="must return") as raised:
        source_of(monkeypatch, lambda _: answer(time.time()))("")
    assert SECRET not in str(raised.value)


def test_a_callback_must_take_an_argument(monkeypatch):
    with pytest.raises(WorkerError, match="must take one argument"):
        source_of(monkeypatch, lambda: None)("")


def test_clients_share_a_token(monkeypatch):
    answers = [(SECRET, time.time() + 900, "principal", {"cluster": "one"})]
    source = source_of(monkeypatch, lambda _: answers.pop())
    assert source("") == source("")
    assert log.redacted(f"Bearer {SECRET}") == "Bearer [redacted]"


@pytest.mark.parametrize(
    ("heard", "believed"),
    [
        ([(0, "a"), (1, "a"), (2, "a"), (3, "a")], False),
        ([(second, "a") for second in range(0, 12, 2)], True),
        ([(0, "a"), (4, "a"), (11, "a"), (13, "a"), (20, "a")], False),
        ([(second, second // 6) for second in range(18)], False),  # a rolling restart
    ],
)
def test_once_kafka_has_answered_only_lasting_refusals_count(heard, believed):
    refusals = Refusals(uses_tokens=False, clock=lambda: now)
    refusals.answered = True
    for now, name in heard:  # noqa: B007
        refusals.on_error(
            KafkaError(KafkaError._AUTHENTICATION, f"{name}:9092/1: Too many connects")
        )
    with pytest.raises(WorkerError) if believed else contextlib.nullcontext():
        refusals.raise_if_refused()


def test_a_refusal_that_has_ended_is_not_blamed_for_a_later_outage():
    refusals, now = Refusals(uses_tokens=False, clock=lambda: now), 0
    refusals.on_error(KafkaError(KafkaError._AUTHENTICATION, "a:9092/1: wrong password"))
    now = 30
    with pytest.raises(WorkerError, match="wrong password"):
        refusals.raise_if_refused()
    now = 600
    refusals.on_error(KafkaError(KafkaError._TRANSPORT, "a:9092/1: Connection refused"))
    refusals.raise_if_refused()
    assert "Connection refused" in refusals.trouble()


STALE_TOKEN = KafkaError(KafkaError._AUTHENTICATION, 'a:9092/1: {"status":"invalid_token"}')
NO_RENEWAL = 'Failed to retrieve OIDC token from "https://login.example/token": {} (%d)'


def when_given_up(events):
    """The second at which a worker with tokens exits, given what it hears each second."""
    config = Config(kafka={"security.protocol": "sasl_ssl", "sasl.mechanisms": "OAUTHBEARER"})
    refusals = Refusals(properties.uses_tokens(config), clock=lambda: now)
    refusals.answered = True
    for now in range(1_000):
        for event in events(now):
            (refusals.on_log if isinstance(event, str) else refusals.on_error)(event)
        try:
            refusals.raise_if_refused()
        except WorkerError:
            return now
    return None


@pytest.mark.parametrize("silence", [50, 150], ids=["answers 503", "times out"])
def test_a_stale_token_is_not_believed_while_its_provider_is_tried_in_silence(silence):
    def events(now):
        return [STALE_TOKEN, *[NO_RENEWAL % 503] * (now % (silence + 10) == silence)]

    assert when_given_up(events) is None


def test_a_token_that_is_refused_past_any_renewal_is_believed():
    assert when_given_up(lambda now: [STALE_TOKEN]) == 180


def test_tokens_do_not_delay_other_refusals():
    untrusted = KafkaError(KafkaError._SSL, "a:9092/1: certificate verify failed")
    assert when_given_up(lambda now: [untrusted]) == 10
    assert when_given_up(lambda now: [STALE_TOKEN, *[NO_RENEWAL % 401] * (now % 10 == 0)]) == 20
