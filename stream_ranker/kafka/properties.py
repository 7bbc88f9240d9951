"""The librdkafka properties of each kind of client: our defaults, the user's, and the fixed."""

import re

from stream_ranker.errors import SettingError
from stream_ranker.settings import Config

Properties = dict[str, object]

# What a feed changes of `reader`. A record ends the wait at once, however long that is.
FEED: Properties = {"fetch.wait.max.ms": 100, "fetch.min.bytes": 1}

_CONSUMER_FIXED: Properties = {
    "enable.auto.commit": "false",
    "enable.auto.offset.store": "false",
    "enable.partition.eof": "true",
    "isolation.level": "read_committed",
}
_PRODUCER_FIXED: Properties = {
    "enable.idempotence": "true",
    "acks": "all",
    "partitioner": "murmur2_random",
}
_REQUIRED: Properties = _CONSUMER_FIXED | _PRODUCER_FIXED | {
    "request.required.acks": "all",
    "auto.commit.enable": "false",
    "delivery.report.only.error": "false",
    "auto.offset.reset": "earliest",
    "partition.assignment.strategy": "range",
    "group.remote.assignor": "range",
    "allow.auto.create.topics": "false",
}  # fmt: skip
_OWN_SETTING = {
    "bootstrap.servers": "--bootstrap-servers",
    "metadata.broker.list": "--bootstrap-servers",
    "group.id": "--group-id",
    "transactional.id": "--instance-id",
}
_FETCH_BYTES = 128 << 10
# Leave a silent broker after 10 s, not 60. A transactional producer does so by its own timeout.
_PROMPT: Properties = {"socket.timeout.ms": 10_000}
# Someone is waiting, so find a broker or a leader soon after it is back.
_EAGER: Properties = {"retry.backoff.ms": 10, "reconnect.backoff.max.ms": 500}
_MEMBERSHIP = ("group.instance.id", "group.protocol", "session.timeout.ms", "heartbeat.interval.ms")
_SPELLINGS = {
    "-1": "all",
    **dict.fromkeys(("t", "1"), "true"),
    **dict.fromkeys(("f", "0"), "false"),
    **dict.fromkeys(("smallest", "beginning"), "earliest"),
    "murmur2": "murmur2_random",
}
_SECRET = re.compile(r"password|secret|passphrase|key\.pem|jaas|oauthbearer\.(config|extensions)")
_SECURITY = ("security.", "ssl.", "sasl.", "https.", "enable.sasl.")
_QUANTITY = re.compile(r"\.(ms|seconds|k?bytes|size|messages)$")
_FRACTIONAL = ("linger.ms", "queue.buffering.max.ms")


def check(config: Config) -> None:
    """Refuse what would break exactly-once or co-partitioning, and what librdkafka misreads."""
    for key, value in config.kafka.items():
        name, value = key.removeprefix("topic."), value.strip().lower()
        if name in _OWN_SETTING:
            raise SettingError(f"--kafka {key} is refused: use {_OWN_SETTING[name]}")
        if name in _REQUIRED and _SPELLINGS.get(value, value) != _REQUIRED[name]:
            raise SettingError(
                f"--kafka {key} is refused: one ranking for every impression, exactly once, "
                f"depends on {name}={_REQUIRED[name]}"
            )
        # It would take "30s" for 30 ms, "010" for 8, and wrap a large number round.
        number = r"(-1|0|[1-9][0-9]{0,9})" + (r"(\.[0-9]+)?" if name in _FRACTIONAL else "")
        if _QUANTITY.search(name) and not (re.fullmatch(number, value) and float(value) < 2**31):
            raise SettingError(f"--kafka {key} must be a whole number below 2^31, with no unit")
    _check_tokens(config)


def _check_tokens(config: Config) -> None:
    """A client with a callback and no use for it, or the reverse, waits without a word."""
    given = {key: value.strip().lower() for key, value in config.kafka.items()}
    wanted = uses_tokens(config)
    oidc = given.get("sasl.oauthbearer.method") == "oidc"
    if config.oauth_callback and (oidc or not wanted):
        raise SettingError(
            "--oauth-callback needs --kafka security.protocol=SASL_SSL and "
            "sasl.mechanism=OAUTHBEARER, and no sasl.oauthbearer.method=oidc"
        )
    unsigned = "enable.sasl.oauthbearer.unsecure.jwt" in given
    if wanted and not (config.oauth_callback or oidc or unsigned):
        raise SettingError(
            "--kafka sasl.mechanism=OAUTHBEARER needs a source of tokens: "
            "--kafka sasl.oauthbearer.method=oidc, or --oauth-callback"
        )


def secrets(config: Config) -> list[str]:
    return [
        value
        for key, value in config.kafka.items()
        if key in config.kafka_from_files or _SECRET.search(key) or re.search("://.*@", value)
    ]


def protocol(config: Config) -> str:
    return config.kafka.get("security.protocol", "plaintext").strip().upper()


def uses_tokens(config: Config) -> bool:
    mechanism = config.kafka.get("sasl.mechanism", config.kafka.get("sasl.mechanisms", ""))
    return mechanism.strip().lower() == "oauthbearer" and protocol(config).startswith("SASL")


def offline(given: Properties) -> Properties:
    """The same client with no broker, no identity provider and no voice."""
    dropped = (*_SECURITY, "bootstrap.servers", "debug")
    return {k: v for k, v in given.items() if not k.startswith(dropped)} | {"log_level": 0}


def common(config: Config, defaults: Properties | None = None) -> Properties:
    given = {
        key: value
        for key, value in config.kafka.items()
        if key.removeprefix("topic.") not in _REQUIRED and key not in _MEMBERSHIP
    }
    return {
        "bootstrap.servers": config.bootstrap_servers,
        "client.id": f"stream-ranker-{config.instance_id}",
        "allow.auto.create.topics": "false",
        "socket.keepalive.enable": "true",
        "socket.nagle.disable": "true",
        "reconnect.backoff.max.ms": 2_000,
        # A broker that falls silent says nothing of its successors, so others must be asked.
        "topic.metadata.refresh.interval.ms": 10_000,
        # Or it would shrink with that interval. Event Hubs wants it under four minutes.
        "metadata.max.age.ms": 180_000,
        **(defaults or {}),
        **given,
    }


def admin(config: Config) -> Properties:
    return common(config, _PROMPT)


def reader(config: Config) -> Properties:
    """A consumer that is given its partitions and never joins the group."""
    defaults: Properties = {
        # A partition that starts or resumes waits for the fetch in flight.
        "fetch.wait.max.ms": 50,
        "fetch.queue.backoff.ms": 5,
        "fetch.error.backoff.ms": 100,
        "queued.max.messages.kbytes": 32 << 10,
    }
    fixed = {"group.id": config.group_id, "auto.offset.reset": "earliest"}
    return common(config, _PROMPT | defaults) | _CONSUMER_FIXED | fixed


def member(config: Config) -> Properties:
    given = {key: config.kafka[key] for key in _MEMBERSHIP if key in config.kafka}
    chosen = given.pop("group.protocol", config.group_protocol)
    membership: Properties = {"group.protocol": chosen.strip().lower()}
    if config.static_membership:
        membership["group.instance.id"] = config.instance_id
    # Only `range` keeps partition N of every input on one member.
    if membership["group.protocol"] == "consumer":
        membership["group.remote.assignor"] = "range"
    else:
        membership["partition.assignment.strategy"] = "range"
        # A rebalance stops the whole group until the last member has heard of it.
        membership["heartbeat.interval.ms"] = 20
        # Only a member that keeps its partitions while it is replaced needs a long session.
        keeps = "group.instance.id" in membership | given and not config.hand_over
        membership["session.timeout.ms"] = 45_000 if keeps else 10_000
    return reader(config) | small_fetches(config) | membership | given


def small_fetches(config: Config) -> Properties:
    """For the inputs. A larger batch still arrives, alone.

    A fetch is decompressed whole before any bound applies, and repetitive JSON shrinks a
    hundredfold and more.
    """
    if "fetch.max.bytes" in config.kafka:
        return {}
    # librdkafka wants the second no larger than the first; a consumer has no other use for it.
    return {"fetch.max.bytes": _FETCH_BYTES, "message.max.bytes": _FETCH_BYTES}


def producer(config: Config) -> Properties:
    return common(config, {"queue.buffering.max.kbytes": 64 << 10}) | _PRODUCER_FIXED


def requests(config: Config) -> Properties:
    """For records that are of use now or never. The user's tuning is meant for throughput."""
    tuning = ("linger.ms", "queue.buffering.", "message.timeout.ms", "delivery.timeout.ms")
    given = common(config, _PROMPT | _EAGER | {"enable.sparse.connections": "false"})
    return {k: v for k, v in given.items() if not k.removeprefix("topic.").startswith(tuning)} | {
        "linger.ms": 0,
        "message.timeout.ms": 5_000,
        "message.max.bytes": 64 << 20,  # the topic's own limit decides
        "queue.buffering.max.kbytes": 64 << 10,
        "partitioner": _PRODUCER_FIXED["partitioner"],
    }


def replies(config: Config) -> Properties:
    """The record of a reply is elsewhere, so it waits for no replica."""
    return requests(config) | {"acks": 1}


def acknowledged(config: Config, seconds: float) -> Properties:
    """For a few records that must arrive in order. Idempotence needs an ACL on older brokers."""
    return requests(config) | {
        "acks": "all",
        "max.in.flight.requests.per.connection": 1,
        "message.timeout.ms": int(seconds * 1000),
        "enable.sparse.connections": "true",
    }


def listener(config: Config) -> Properties:
    """What a caller changes of `reader`. It never uses its group, and so needs no ACL for it."""
    unless_given = {key: value for key, value in _EAGER.items() if key not in config.kafka}
    return unless_given | {"group.id": f"{config.group_id}-callers", "fetch.min.bytes": 1}


def transactional(config: Config, name: str) -> Properties:
    defaults: Properties = {
        # Readers wait this long behind a worker that died and does not come back.
        "transaction.timeout.ms": 10_000,
        # Bootstrapping again after an outage drops the group's coordinator but leaves it cached,
        # and the next send_offsets_to_transaction hangs past its timeout (librdkafka issue 5511).
        "metadata.recovery.strategy": "none",
        # Or every other new epoch would wait half a second for its coordinator's connection.
        "enable.sparse.connections": "false",
    }
    given = defaults | producer(config) | {"transactional.id": f"{config.group_id}-{name}"}
    # A longer one is meant for the other clients: librdkafka refuses it here.
    if int(str(given.get("socket.timeout.ms", 0))) > int(str(given["transaction.timeout.ms"])):
        del given["socket.timeout.ms"]
    return given
