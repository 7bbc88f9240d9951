"""Comparing the replies that callers got with the record."""

from collections import Counter

import msgspec

from tests.kafka.evidence import Ranking
from tests.kafka.topics import scan


def compare(stack, topic, rankings):
    """Count the impressions by how their first reply, which a caller takes, compares."""
    decode, first, outcome = msgspec.json.Decoder(Ranking).decode, {}, Counter()
    for record in sorted(scan(stack.config, topic), key=lambda record: record.timestamp()[1]):
        reply = decode(record.value())
        outcome["repeated"] += first.setdefault(reply.impression_id, reply) is not reply
    for ranking in rankings:
        if (reply := first.pop(ranking.impression_id, None)) is None:
            outcome["missing"] += 1
        elif reply == msgspec.structs.replace(ranking, details=None, rules=0, time_ms=0):
            outcome["equal"] += 1
        else:
            outcome["other page" if reply.ranking != ranking.ranking else "other fields"] += 1
    assert not first, f"{len(first)} replies have no record"
    return outcome
