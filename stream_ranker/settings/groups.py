"""Every setting. A command takes whole groups; a new group is also made a base of `Config`."""

import socket
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from .fields import (
    LIST,
    RENAMES,
    Depth,
    Group,
    Listed,
    OrNone,
    Renames,
    Seconds,
    duration,
    name,
    number,
    pairs,
    setting,
    switch,
    whole,
)


class Policy(Group):
    """The fields of `engine.Policy`, which gets only those that were given."""

    exposure: str = setting(
        "dcg", "MODEL", "Attention per rank: dcg, rbp:0.8, or measured weights like 1,0.62,0.4."
    )
    depth: Depth = setting(
        "all", "K", "The page size; later ranks get no exposure.", "'all' or a whole number from 1"
    )
    fairness: Literal["meritocratic", "demographic"] = setting(
        "meritocratic", "KIND", "meritocratic (exposure follows merit) or demographic (equal)."
    )
    min_ndcg: float = number(
        0.95, "X", "Serve the fairest pages with a mean nDCG of at least X.", 0, 1
    )
    alpha: float | None = number(
        None, "A", "Instead: maximize A * utility - (1 - A) * squared distance from target.", 0, 1
    )
    max_unfairness: float | None = number(
        None, "U", "Instead: the most useful pages with unfairness of at most U.", 0
    )
    score_transform: Literal["none", "sigmoid", "softmax", "minmax", "reverse", "clip"] = setting(
        "none",
        "NAME",
        "none (refuses negative scores), sigmoid, softmax, minmax, reverse (minmax where lower is "
        "better) or clip.",
    )
    max_per_provider: int | None = whole(
        None, "N", "The most items of one provider on a page.", 1, 2**31 - 1, "no cap"
    )
    min_page_ndcg: float | None = number(None, "X", "No single page falls below this nDCG.", 0, 1)


class Providers(Group):
    provider_fairness: Literal["off", "meritocratic", "demographic", "items"] = setting(
        "off",
        "KIND",
        "Share exposure among providers across queries: off, meritocratic (by their items' merit), "
        "demographic (equally) or items (each item is its own provider).",
    )


class Reading(Group):
    field: Renames = setting(
        (),
        RENAMES,
        "Your name for one of our fields, as in id=objectID or provider=seller. Repeatable.",
        "OURS=THEIRS",
        unset="none",
    )
    strict_fields: bool = switch(False, "Refuse a message that would otherwise get a warning.")


class Details(Group):
    record_details: bool = switch(False, "Add to each record what audit and explain need.")


class Limits(Group):
    """The fields of `engine.Limits` that users set."""

    max_items: int = whole(2_000, "N", "The most items of a query or a request.")
    max_message_bytes: int = whole(1 << 20, "N", "The largest message.")
    max_id_bytes: int = whole(1_024, "N", "The longest id.")


class Cache(Group):
    plan_cache_bytes: int = whole(256 << 20, "N", "Memory for cached plans.", low=0)


class Forgetting(Group):
    ledger_ttl: Seconds = duration(
        "7d", "Forget a query that has no stored relevance after this long unasked."
    )
    ledger_bytes: int = whole(
        256 << 20, "N", "The most that a worker holds of such queries; the longest unasked go."
    )
    query_ttl: Annotated[Seconds | None, OrNone] = duration(
        None, "Forget a query with stored relevance after this long with no update or impression."
    )


class Replies(Group):
    reply_topics: Annotated[
        tuple[Annotated[str, Field(pattern=r"^[A-Za-z0-9._*?!\[\]-]{1,249}$")], ...], Listed
    ] = setting(
        (),
        LIST,
        "The topics where an impression may ask for its reply: names, or patterns like replies-*.",
        "topic names or patterns such as replies-*, divided by commas",
        unset="none",
    )
    deadline_ms: Annotated[int | None, OrNone] = whole(
        None, "MS", "An impression older than this expires, unless it has its own.", unset="none"
    )


class Kafka(Group):
    bootstrap_servers: str = setting(
        "localhost:9092",
        "HOSTS",
        "The Kafka brokers.",
        "HOST:PORT, or several with commas",
        pattern=r"^[\w.:/\[\], -]+$",
    )
    kafka: Mapping[str, str] = pairs("A librdkafka property for every client. Repeatable.")
    oauth_callback: str | None = setting(
        None,
        "MODULE:FUNCTION",
        "Returns (token, expiry in epoch seconds) for SASL/OAUTHBEARER.",
        "module:function",
        pattern=r"^[\w.]+:[\w.]+$",
    )
    group_id: str = name(
        "stream-ranker",
        "The consumer group, and the prefix of internal topics.",
        pattern=r"^[A-Za-z0-9._-]{1,236}$",  # leaves room for "-dead-letters"
    )
    impressions_topic: str = name("impressions", "Where requests for a ranking arrive.")
    relevance_topic: str = name("relevance", "Where relevance updates arrive.")
    rankings_topic: str = name("rankings", "Where rankings are recorded.")
    feedback_topic: str = name("feedback", "Where clicks and other actions arrive.")
    dead_letter_topic: str | None = name(None, "Where refused records go.", "<group>-dead-letters")
    partitions: int = whole(12, "N", "For new topics, when no input topic exists yet.", 1, 100_000)
    replication_factor: int | None = whole(None, "N", "For new topics.", 1, 32_767, "the broker's")


class Registry(Group):
    schema_registry_url: str | None = setting(
        None,
        "URL",
        "Turns on Avro and Protobuf input. Several URLs of one registry take commas.",
        "a URL that begins with http:// or https://, with no password in it",
        pattern=r"^https?://[^\s,@]+(, *https?://[^\s,@]+)*$",
    )
    schema_registry: Mapping[str, str] = pairs(
        "A property of the registry's client, for credentials and TLS."
    )
    rankings_format: Literal["json", "avro", "protobuf"] = setting(
        "json", "FORMAT", "Of rankings and replies: json, avro or protobuf."
    )
    register_schemas: bool = switch(True, "Register our schema if the subject has none that fits.")


class Worker(Group):
    instance_id: str = name(
        socket.gethostname, "This worker's stable identity, unique in its group.", "the host name"
    )
    group_protocol: Literal["classic", "consumer"] = setting(
        "classic", "NAME", "classic, or consumer, which needs Kafka 4."
    )
    static_membership: bool = switch(
        False, "Keep this worker's partitions for it while it restarts."
    )
    hand_over: bool = switch(
        False, "A static member gives its partitions to the others when it is told to stop."
    )
    state_format: Annotated[Literal["auto", "2", "3"], BeforeValidator(str)] = setting(
        "auto",
        "FORMAT",
        "auto writes the newest state format once every worker of the group reads it; 2 keeps a "
        "rollback possible; 3 writes the newest at once.",
    )
    commit_interval_ms: int = whole(
        1000, "MS", "The longest that a backlog fills one transaction.", 1, 5_000
    )
    metrics_host: str = setting(
        "0.0.0.0",
        "ADDRESS",
        "Where the metrics port listens.",
        "an address or host name",
        pattern=r"^[\w.:-]+$",
    )
    metrics_port: int = whole(9464, "PORT", "Serves /metrics, /healthz and /readyz.", 0, 65_535)
    stuck_seconds: float = number(60.0, "S", "/healthz fails if the loop stands this long.", 1)
    log_level: Literal["debug", "info", "warning", "error"] = setting(
        "info", "LEVEL", "debug, info, warning or error."
    )
