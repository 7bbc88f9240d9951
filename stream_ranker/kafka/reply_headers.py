"""The headers with which an impression asks for a reply, and those that its answer gets."""

import re

# These names are Spring Kafka's.
REPLY_TOPIC = "kafka_replyTopic"
REPLY_PARTITION = "kafka_replyPartition"
CORRELATION_ID = "kafka_correlationId"

WARNING = "stream_ranker_warning"
RULES_VERSION = "stream_ranker_rules"

TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_BY_KEY = -1


def partition_header(number: int) -> bytes:
    return number.to_bytes(4, "big")


def partition_from(header: bytes | None) -> int:
    """The partition to produce to. Raises ValueError."""
    if header is None:
        return _BY_KEY
    # Four digits are text: as a binary number they would be above 800 million.
    if header.isdigit() and len(header) < 10:
        return int(header)
    if len(header) == 4 and (number := int.from_bytes(header, "big", signed=True)) >= 0:
        return number
    raise ValueError(f"{REPLY_PARTITION} must be a number from 0, as four bytes or decimal text")
