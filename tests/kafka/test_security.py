"""TLS, SASL and ACLs, for every command, on one secured broker."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from stream_ranker.cli.inspect.state import look_up
from stream_ranker.errors import WorkerError
from stream_ranker.settings import Config
from tests.client.support import client, prepare, records_of
from tests.gateway.support import gateway_of
from tests.kafka import acls
from tests.kafka.certificates import Authority
from tests.kafka.commands import flags, invoke, last_words, serve_one
from tests.kafka.harness import Stack
from tests.kafka.oidc import CLIENT_SECRET
from tests.kafka.process import PATIENCE, wait_for
from tests.kafka.secured import CLOCK_SKEW, KEY_PASSWORD, PASSWORD, SecuredBroker
from tests.kafka.traffic import Traffic

pytestmark = pytest.mark.kafka

RELEVANCE = json.dumps({"query_id": "loaded", "items": {"a": 0.9, "b": 0.8}})
COMMANDS = {
    "load": ["load", "-"],
    "traffic": ["traffic", "--seconds", 0.1, "--rate", 100, "--queries", 8],
    "inspect": ["inspect", "q", "--json"],
    "repartition": ["repartition", "--to", 3],
}


@pytest.fixture(scope="module")
def broker():
    with SecuredBroker() as secured:
        yield secured


@pytest.fixture
def stack(broker, tmp_path):
    """The test's own clients use the open listener."""
    with Stack(broker.bootstrap, tmp_path, partitions=2) as deployment:
        yield deployment
    broker.provider.lifetime, broker.provider.down, broker.relay.cut_after = 600, False, None


def via(broker, listener, properties, callback=None):
    named = [f"--oauth-callback=tests.kafka.tokens:{callback}"] if callback else []
    return [f"--bootstrap-servers={broker.address(listener)}", *flags(properties), *named]


def command(stack, name, settings):
    return invoke(stack, *COMMANDS[name], *settings, input=RELEVANCE)


def assert_no_secret(broker, text, *more):
    for secret in (PASSWORD, KEY_PASSWORD, CLIENT_SECRET, *broker.provider.issued, *more):
        assert secret not in text


@pytest.mark.parametrize("way", ["TLS", "mutual TLS", "PLAIN", "SCRAM-SHA-512", "OIDC", "callback"])
def test_every_client_signs_in_and_tells_no_secret(broker, stack, way):
    identity = broker.authority.issue("root", password=KEY_PASSWORD)
    mutual = broker.tls(identity) | {"ssl.key.password": KEY_PASSWORD}
    settings = {
        "TLS": via(broker, "TLS", broker.tls()),
        "mutual TLS": via(broker, "MUTUAL", mutual),
        "OIDC": via(broker, "SASL", broker.oidc()),
        "callback": via(broker, "SASL", broker.callback(), "fetch"),
    }.get(way) or via(broker, "SASL", broker.password(way))
    stack.create_topics()
    results = [command(stack, name, settings) for name in ("load", "traffic")]

    debug = "--kafka=debug=conf,security,broker"
    worker = stack.start(*settings, debug)
    stack.read(stack.rankings, 10)
    serve_one(stack)
    shown = worker.get("/metrics")[1]
    assert worker.stop() == 0

    # `repartition` reads all state back, as a restore does.
    results += [command(stack, name, settings) for name in ("repartition", "inspect")]
    assert [result.exit_code for result in results] == [0] * 4, [r.output for r in results]
    assert json.loads(results[-1].stdout)["impressions"] == 1
    assert "ssl.ca.location" in worker.log(), "the debug log is on"
    shown += worker.log() + "".join(result.output for result in results)
    assert_no_secret(broker, shown, identity.key.splitlines()[1])


def test_a_restore_with_settings_from_files_the_environment_and_toml(broker, stack, tmp_path):
    (password := tmp_path / "password").write_text(PASSWORD + "\n")
    (toml := tmp_path / "settings.toml").write_text(
        f'[kafka]\nsecurity.protocol = "SASL_SSL"\n"sasl.password" = "overridden"\n'
        f'[kafka_file]\n"ssl.ca.pem" = "{broker.ca}"\n'
    )
    settings = [*via(broker, "SASL", {}), f"--config={toml}"]
    env = {"STREAM_RANKER_KAFKA": "sasl.mechanism=SCRAM-SHA-512 sasl.username=root"}
    first = stack.start(*settings, f"--kafka-file=sasl.password={password}", env=env)
    assert serve_one(stack)["sequence"] == 0
    assert first.stop() == 0

    env["STREAM_RANKER_KAFKA"] += f" sasl.password={PASSWORD}"
    second = stack.start(*settings, env=env)
    assert serve_one(stack)["sequence"] == 1
    assert_no_secret(broker, first.log() + second.log())


@contextmanager
def both_token_sources(broker, stack, tmp_path):
    """Two stacks and their ready workers: one has a callback, and the other OIDC."""
    with Stack(broker.bootstrap, tmp_path, partitions=2) as other:
        workers = [
            stack.start(*via(broker, "SASL", broker.callback(), "fetch"), ready=False),
            other.start(*via(broker, "SASL", broker.oidc()), ready=False),
        ]
        for worker in workers:
            worker.wait_ready()
        yield (stack, other), workers


def test_idle_workers_renew_tokens_and_outlast_their_provider(broker, stack, tmp_path):
    """The broker ends a connection when its token expires. Both sources share the waits."""
    provider = broker.provider
    provider.lifetime = 8
    with both_token_sources(broker, stack, tmp_path) as (stacks, workers):
        time.sleep(provider.lifetime + CLOCK_SKEW)
        assert [serve_one(each)["sequence"] for each in stacks] == [0, 0]

        provider.down = True
        for worker, cause in zip(workers, ["fetch raised HTTPError", "OIDC token"], strict=True):
            worker.until(lambda w=worker, c=cause: c in w.get("/readyz")[1], cause)
        time.sleep(CLOCK_SKEW + 11)  # longer than a refusal takes to be believed
        provider.lifetime, provider.down = 600, False
        for worker in workers:
            worker.wait_ready()
        assert [serve_one(each)["sequence"] for each in stacks] == [1, 1]
        assert_no_secret(broker, "".join(worker.log() for worker in workers))


def test_a_burst_is_served_while_the_token_holds_and_its_provider_is_down(broker, stack, tmp_path):
    """A burst asks for a new producer, which could not sign in."""
    provider = broker.provider
    provider.lifetime = 60
    with both_token_sources(broker, stack, tmp_path) as (stacks, workers):
        provider.down = True
        time.sleep(provider.lifetime / 2)  # the callback is then asked again
        for each, worker in zip(stacks, workers, strict=True):
            traffic = Traffic(each, updates=0, headers={"pad": bytes(10_000)}).load()
            worker.freeze()
            traffic.send(300)
            worker.wake()
            assert len(each.read(each.rankings, 300)) == 300


CREDENTIALS = "authentication failed: check sasl.mechanism and the credentials"
UNTRUSTED = "the broker's certificate is not trusted"
UNKNOWN_CLIENT = "the broker wants a client certificate"
REFUSALS = {
    "a wrong password": ("SASL", lambda b: b.password(password="not-the-one"), CREDENTIALS),
    "an unknown SCRAM user": ("SASL", lambda b: b.password("SCRAM-SHA-256", "eve"), CREDENTIALS),
    "a mechanism not offered": ("RELAYED", lambda b: b.password(), "mechanisms: SCRAM-SHA-256"),
    "a wrong OIDC secret": ("SASL", lambda b: b.oidc("not-the-one"), "provider gives no token"),
    "a forged token": ("SASL", lambda b: b.callback(), CREDENTIALS),
    "another authority": (
        "TLS",
        lambda b: {"security.protocol": "SSL", "ssl.ca.pem": Authority("other").pem},
        UNTRUSTED,
    ),
    "another host's certificate": ("MISNAMED", lambda b: b.tls(), UNTRUSTED),
    "no client certificate": ("MUTUAL", lambda b: b.tls(), UNKNOWN_CLIENT),
    "a stranger's certificate": (
        "MUTUAL",
        lambda b: b.tls(Authority("test authority").issue("root")),
        UNKNOWN_CLIENT,
    ),
    "plaintext to TLS": ("TLS", lambda b: {}, "security.protocol=SSL,"),
    "plaintext to mutual TLS": ("MUTUAL", lambda b: {}, "security.protocol=SSL or SASL_SSL,"),
    "plaintext to SASL": ("BARESASL", lambda b: {}, "security.protocol=SASL_PLAINTEXT,"),
    "plaintext to SASL over TLS": ("SASL", lambda b: {}, "security.protocol=SASL_SSL,"),
    "TLS to SASL": ("SASL", lambda b: b.tls(), "security.protocol=SASL_SSL,"),
    "TLS to plaintext": ("OPEN", lambda b: b.tls(), "security.protocol=PLAINTEXT,"),
    "SASL to TLS": ("TLS", lambda b: b.password(), "security.protocol=SSL,"),
}


@pytest.fixture(scope="module")
def refusals(broker):
    """Each waits out a request, so they run side by side."""

    def attempt(case):
        listener, properties, _ = REFUSALS[case]
        callback = "tests.kafka.tokens:forged" if case == "a forged token" else None
        address, kafka = broker.address(listener), properties(broker)
        look_up(Config(bootstrap_servers=address, kafka=kafka, oauth_callback=callback), "q")

    with ThreadPoolExecutor(8) as pool:
        return {case: pool.submit(attempt, case) for case in REFUSALS}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refusal_says_what_to_check(broker, refusals, case):
    with pytest.raises(WorkerError, match=REFUSALS[case][2]) as raised:
        refusals[case].result()
    assert "unreachable" not in str(raised.value)
    assert_no_secret(broker, str(raised.value), "not-the-one")


def test_a_refused_worker_exits(broker, stack):
    cases = ["a wrong password", "a wrong OIDC secret", "another authority", "plaintext to TLS"]
    chosen = [REFUSALS[case] for case in cases]
    workers = [stack.start(*via(broker, at, given(broker)), ready=False) for at, given, _ in chosen]
    for worker, (*_, advice) in zip(workers, chosen, strict=True):
        assert advice in last_words(worker)
        assert_no_secret(broker, worker.log(), "not-the-one")


def test_a_refused_load_exits(broker, stack):
    result = command(stack, "load", via(broker, "SASL", broker.password(password="not-the-one")))
    assert result.exit_code == 1
    assert CREDENTIALS in result.stderr


def test_a_callback_that_raises_stops_the_worker(broker, stack):
    worker = stack.start(*via(broker, "SASL", broker.callback(), "raising"), ready=False)
    assert "tests.kafka.tokens:raising raised RuntimeError at " in last_words(worker)
    assert_no_secret(broker, worker.log())


def test_a_callback_that_returns_junk_is_a_wrong_setting(broker, stack):
    result = command(stack, "inspect", via(broker, "SASL", broker.callback(), "bare"))
    assert result.exit_code == 2
    assert "must return (token as text, expiry" in result.stderr
    assert_no_secret(broker, result.output)


def cut_every_step(relay, worker):
    """Break connections at each step of TLS and SASL in turn, both politely and not."""
    for relay.reset in (False, True):
        for relay.cut_after in range(6):
            goal = relay.cuts + 2
            worker.until(lambda goal=goal: relay.cuts >= goal, "more attempts")


def test_blips_and_a_restart_are_not_taken_for_wrong_credentials(broker, stack):
    relay = broker.relay
    relay.cut_after = (
        3  # in the SASL handshake, which the client reports as an authentication error
    )
    properties = broker.password("SCRAM-SHA-256") | {"reconnect.backoff.max.ms": 200}
    worker = stack.start(*via(broker, "RELAYED", properties), ready=False)
    worker.until(lambda: "unreachable" in worker.get("/readyz")[1], "a failed request")
    cut_every_step(relay, worker)
    relay.cut_after = None
    worker.wait_ready()
    assert serve_one(stack)["sequence"] == 0

    cut_every_step(relay, worker)
    relay.cut_after = None
    broker.stop()
    worker.until(lambda: "unreachable" in worker.get("/readyz")[1], "the outage to show")
    assert (worker.get("/healthz")[0], worker.metric("ready")) == (200, 0)
    broker.start()
    worker.wait_ready()
    assert serve_one(stack)["sequence"] == 1
    assert "Kafka answers again" in worker.log()

    relay.cut_after = 0
    worker.until(lambda: "unreachable" in worker.get("/readyz")[1], "the outage to show")
    assert worker.stop() == 0


def test_a_rotated_password_ends_the_worker(broker, stack):
    broker.set_scram_password("rotated", PASSWORD)
    stack.create_topics()
    worker = stack.start(*via(broker, "RELAYED", broker.password("SCRAM-SHA-256", "rotated")))
    broker.set_scram_password("rotated", "something-new")
    broker.relay.cut_after = 0
    time.sleep(0.5)
    broker.relay.cut_after = None
    assert CREDENTIALS in last_words(worker)


@pytest.fixture
def limited(broker):
    return via(broker, "SASL", broker.password(user="limited"))


def test_a_search_service_needs_its_documented_acls(broker, stack):
    """The worker uses the open listener, so only the client is held to the table."""
    prepare(stack).start("--reply-topics", stack.replies)
    needed = acls.documented("client", replies=True)
    acls.grant_only(stack, {acl for acl in needed if acl[1] != "replies"})
    with closing(client(stack, broker.address("SASL"), kafka=broker.password(user="limited"))) as r:
        advice = f"{stack.replies}: grant the ACLs"
        wait_for(lambda: advice in r.rank("q", timeout=0.05).cause, "the missing ACL")
        acls.grant_only(stack, needed)
        assert r.wait_ready(PATIENCE)
        assert r.rank("q", items={"a": 1}).ranking == ["a"]

    callback = {"kafka": broker.callback(), "oauth_callback": "tests.kafka.tokens:fetch"}
    with client(stack, broker.address("SASL"), **callback) as ranker:
        assert ranker.rank("q").sequence == 1

    wrong = broker.password(password="wrong-9Zk3vQ1m")
    with closing(client(stack, broker.address("SASL"), kafka=wrong)) as r:
        wait_for(lambda: CREDENTIALS in r.rank("q", timeout=0.05).cause, "the refusal")
        assert "wrong-9Zk3vQ1m" not in r.rank("q", timeout=0).cause


def test_a_gateway_names_each_missing_acl_and_needs_only_the_documented_ones(
    broker, stack, limited, tmp_path
):
    def page():
        return gateway.rank(candidates={"b": 0, "a": 1}, timeout_ms=500)

    def click():
        return gateway.post("/v1/feedback", {"impression_id": "r", "item": "a"})

    def is_refused(cause, topic):
        return topic in cause and "grant the ACLs" in cause

    (rules := tmp_path / "rules.toml").write_text("[default]\ndepth = 1\n")
    prepare(stack).start()
    stack.create_topic(f"{stack.group}-feedback")
    assert invoke(stack, "rules", "apply", rules).exit_code == 0
    needed = acls.documented("serve")
    reading = {(kind, name, "Describe" if op == "Write" else op) for kind, name, op in needed}
    acls.grant_only(stack, reading)
    with gateway_of(stack, *limited) as gateway:
        gateway.wait_connected()
        gateway.until(lambda: is_refused(click()[1]["cause"], stack.feedback), "the cause")
        gateway.until(lambda: "feedback is not recorded" in gateway.log(), "the warning")
        gateway.until(lambda: is_refused(page()["cause"], stack.impressions), "the cause")
        gateway.until(lambda: page()["ranking"] == ["a"], "a fallback that obeys the rules")

        acls.grant_only(stack, needed)
        gateway.until(lambda: page()["status"] == "ranked", "a fair page")
        gateway.until(lambda: click()[0] == 202, "feedback to be taken")

        acls.grant_only(stack, {acl for acl in needed if acl[1] != "<group>-replies"})
        gateway.until(lambda: is_refused(page()["cause"] or "", stack.replies), "the cause")
        assert (gateway.metric("gateway_connected"), gateway.get("/readyz")[0]) == (0, 200)
        assert_no_secret(broker, gateway.log())


def test_a_forbidden_reply_topic_does_not_stop_the_record(stack, limited):
    acls.grant_only(prepare(stack), acls.documented("run"))
    worker = stack.start(*limited, "--reply-topics", stack.replies)
    with client(stack) as ranker:
        assert ranker.rank("q", items={"a": 1}, timeout=0.1, deadline_ms=10**6).status == "late"
        assert [r["status"] for r in records_of(stack, "q", 1).values()] == ["ranked"]
        worker.until(lambda: worker.metric("replies_total", result="failed"), "the count")
        acls.grant_only(stack, acls.documented("run", replies=True))
        worker.until(lambda: ranker.rank("q", timeout=0.5).status == "ranked", "a reply")
    assert worker.metric("transactions_total", result="aborted") == 0


def test_the_documented_acls_are_enough(stack, limited):
    def check(name):
        acls.grant_only(stack, acls.documented(name))
        result = command(stack, name, limited)
        assert result.exit_code == 0, result.output

    needed = acls.documented("run")
    creating = {(kind, name, "Create") for kind, name, _ in needed if kind == "Topic"}
    acls.grant_only(stack, needed | creating)
    assert stack.start(*limited).stop() == 0
    check("load")
    check("traffic")
    for protocol in ("classic", "consumer"):
        acls.grant_only(stack, needed)
        worker = stack.start(*limited, f"--group-protocol={protocol}")
        stack.read(stack.rankings, 10)
        serve_one(stack)
        for partition in (0, 1):  # one of the two is rerouted
            stack.produce(stack.relevance, [(None, RELEVANCE), (None, "junk")], partition=partition)
        worker.until(lambda w=worker: w.metric("dead_letters_total") == 2, "dead letters")
        assert worker.metric("rerouted_total") == 1
        assert worker.stop() == 0
    check("inspect")
    check("repartition")


def test_rules_and_the_market_are_off_without_their_acls_and_never_stop_a_worker(stack, limited):
    def off():
        return [worker.metric("feature_off", feature=name) for name in ("rules", "market")]

    stack.create_topics()
    needed, optional = acls.documented("run"), acls.documented("run", optional=True)
    acls.grant_only(stack, needed)
    worker = stack.start(*limited)
    assert serve_one(stack)["status"] == "ranked"
    worker.until(lambda: off() == [1, 1], "both features to be off")
    grants = " ".join(event.get("grant", "") for event in worker.events())
    assert f"Read on the topic {stack.control}" in grants
    assert f"Read and Write on the topic {stack.market}" in grants

    acls.grant_only(stack, needed | optional | {(kind, n, "Create") for kind, n, _ in optional})
    worker.until(lambda: off() == [0, 0], "both features to be on")
    invoke(stack, "pause")
    worker.until(lambda: worker.metric("paused"), "the pause")

    acls.grant_only(stack, needed | {(kind, name, "Describe") for kind, name, _ in optional})
    worker.until(lambda: off() == [1, 1] and worker.metric("market_alone"), "both to be off again")
    assert serve_one(stack)["status"] == "holdout"
    assert worker.stop() == 0


def test_the_steering_commands_need_only_their_documented_acls(stack, limited, tmp_path):
    def check(name, *arguments, said):
        acls.grant_only(stack, set())
        refused = invoke(stack, name, *arguments, *limited)
        assert refused.exit_code == 1 and "permission is missing for" in refused.stderr
        acls.grant_only(stack, acls.documented(name))
        assert said in invoke(stack, name, *arguments, *limited).output

    (rules := tmp_path / "rules.toml").write_text("")
    acls.grant_only(stack, set())
    assert invoke(stack, "rules", "apply", rules, "--if-changed", *limited).exit_code == 0
    stack.start()
    stack.produce(stack.relevance, [("q", "junk")])
    stack.read(stack.dead_letters, 1)
    check("rules", "apply", rules, said="Workers that have it")
    check("pause", said="Workers that have it")
    check("forget", "--query", "q", said="Erased the query")
    check("dead-letters", "resend", said="Resent 1")


@pytest.mark.parametrize("name", ["run", *COMMANDS])
def test_all_missing_topic_acls_are_named_at_the_start(stack, limited, name):
    stack.create_topics()
    needed = {acl for acl in acls.documented(name) if acl[0] == "Topic"}
    acls.grant_only(stack, {("Topic", topic, "Describe") for _, topic, _ in needed})
    if name == "run":
        message = last_words(stack.start(*limited, ready=False))
    else:
        result = command(stack, name, limited)
        assert result.exit_code == 1
        message = result.stderr
    for _, topic, operation in needed:
        topic = f"{stack.group}-{topic.removeprefix('<group>-')}"
        assert operation == "Describe" or f"{operation} on the topic {topic}" in message


@pytest.mark.parametrize(
    ("kind", "left", "named"),
    [
        ("Group", None, "Read on the group"),
        ("Group", "Describe", "Read on the group"),
        ("TransactionalId", None, "Write on the transactional ids"),
    ],
)
def test_a_missing_group_or_transaction_acl_is_named(stack, limited, kind, left, named):
    stack.create_topics()
    granted = {(k, name, left if k == kind else op) for k, name, op in acls.documented("run")}
    acls.grant_only(stack, {acl for acl in granted if acl[2]})
    assert named in last_words(stack.start(*limited, ready=False))


def test_a_topic_that_may_not_be_created_is_named(stack, limited):
    acls.grant_only(stack, acls.documented("run"))
    assert f"Create on the topic {stack.group}-" in last_words(stack.start(*limited, ready=False))


@pytest.mark.parametrize(("topic", "operation"), [("rankings", "Write"), ("impressions", "Read")])
def test_an_acl_withdrawn_later_ends_the_worker(stack, limited, topic, operation):
    stack.create_topics()
    needed = acls.documented("run") | {("Topic", topic, "Describe")}
    acls.grant_only(stack, needed)
    worker = stack.start(*limited)
    serve_one(stack)
    acls.grant_only(stack, needed - {("Topic", topic, operation)})
    stack.produce(stack.impressions, [("q", {})])
    assert f"{operation} on the topic {stack.group}-{topic}:" in last_words(worker)
    assert len(stack.read(stack.rankings)) == 1
