"""Comparing the replies that callers got with the record."""

from collections import Counter

import msgspec

from stream_ranker.kafka.reply_headers import REPLY_TOPIC
from tests.kafka.evidence import Ranking
from tests.kafka.topics import scan


def compare(stack, topic, rankings):
    """Count the impressions that asked for a reply by how the first compares: a caller takes it.

    An overloaded worker does not reply to what has expired, so that is counted apart.
    """
    decode, first, outcome = msgspec.json.Decoder(Ranking).decode, {}, Counter()
    for record in sorted(scan(stack.config, topic), key=lambda record: record.timestamp()[1]):
        reply = decode(record.value())
        outcome["repeated"] += first.setdefault(reply.impression_id, reply) is not reply
    asked = {
        msgspec.json.decode(record.value())["impression_id"]
        for record in scan(stack.config, stack.impressions)
        if (REPLY_TOPIC, topic.encode()) in (record.headers() or ())
    }
    for ranking in (ranking for ranking in rankings if ranking.impression_id in asked):
        if (reply := first.pop(ranking.impression_id, None)) is None:
            outcome["expired with no reply" if ranking.status == "expired" else "missing"] += 1
        elif reply == msgspec.structs.replace(ranking, details=None, rules=0, time_ms=0):
            outcome["equal"] += 1
        else:
            outcome["other page" if reply.ranking != ranking.ranking else "other fields"] += 1
    assert not first, f"{len(first)} replies have no record, or were not asked for"
    return +outcome
