"""The librdkafka properties of each kind of client: our defaults, the user's, and the fixed."""

import re
from collections.abc import Mapping

from .config import Config, SettingError

Properties = dict[str, object]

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
_HARMLESS: Properties = _CONSUMER_FIXED | _PRODUCER_FIXED | {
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
_MEMBERSHIP = ("group.instance.id", "group.protocol", "session.timeout.ms", "heartbeat.interval.ms")
_SECRET = re.compile(r"password|secret|passphrase|\.key\.pem|jaas|oauthbearer\.config|ssl_key")


def check(given: Mapping[str, str]) -> None:
    """Refuse properties that would break exactly-once or the co-partitioning of the inputs."""
    for key, value in given.items():
        name = key.removeprefix("topic.")
        if name in _OWN_SETTING:
            raise SettingError(f"--kafka {key} is refused: use {_OWN_SETTING[name]}")
        if name in _HARMLESS and value.lower().replace("-1", "all") != _HARMLESS[name]:
            raise SettingError(
                f"--kafka {key} is refused: one ranking for every impression, exactly once, "
                f"depends on {name}={_HARMLESS[name]}"
            )


def secrets(given: Mapping[str, str]) -> list[str]:
    return [value for key, value in given.items() if _SECRET.search(key)]


def common(config: Config, defaults: Properties | None = None) -> Properties:
    given = {k: v for k, v in config.kafka.items() if k not in _HARMLESS and k not in _MEMBERSHIP}
    return {
        "bootstrap.servers": config.bootstrap_servers,
        "client.id": f"stream-ranker-{config.instance_id}",
        "allow.auto.create.topics": "false",
        "socket.keepalive.enable": "true",
        "socket.nagle.disable": "true",
        "reconnect.backoff.max.ms": 2_000,
        **(defaults or {}),
        **given,
    }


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
    return common(config, defaults) | _CONSUMER_FIXED | fixed


def member(config: Config) -> Properties:
    given = {key: config.kafka[key] for key in _MEMBERSHIP if key in config.kafka}
    membership: Properties = {"group.protocol": config.group_protocol}
    if config.static_membership:
        membership["group.instance.id"] = config.instance_id
    # Only `range` keeps partition N of every input on one member.
    if (membership | given)["group.protocol"] == "consumer":
        membership["group.remote.assignor"] = "range"
    else:
        membership["partition.assignment.strategy"] = "range"
        membership["heartbeat.interval.ms"] = 1_000
        static = "group.instance.id" in membership | given
        membership["session.timeout.ms"] = 45_000 if static else 10_000
    # A silent reset would hide that impressions were lost.
    return reader(config) | membership | given | {"auto.offset.reset": "error"}


def producer(config: Config) -> Properties:
    return common(config, {"queue.buffering.max.kbytes": 64 << 10}) | _PRODUCER_FIXED


def transactional(config: Config, name: str) -> Properties:
    defaults: Properties = {
        # Readers wait this long behind a worker that died and does not come back.
        "transaction.timeout.ms": 10_000,
        # Back-to-back transactions retry until the last one's markers are written.
        "retry.backoff.ms": 2,
    }
    return defaults | producer(config) | {"transactional.id": f"{config.group_id}-{name}"}
