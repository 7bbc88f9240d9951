"""A query's stored state, laid out for people and for metrics."""

from dataclasses import dataclass, field

import numpy as np

from stream_ranker.engine.ledger import distances
from stream_ranker.messages.policy import Policy

from . import records
from .records import FLOAT, Progress, StoredRelevance
from .store import Store, piece_name

_NO_HEADROOM = 1e-9  # per impression; below it, all scores are equal but for rounding


@dataclass(frozen=True, slots=True)
class Standing:
    """How a query has fared over all its impressions. docs/ledger.md defines the measures."""

    impressions: int
    debt: float = 0.0
    drift: float = 0.0
    unfairness: float = 0.0
    planned_unfairness: float = 0.0
    ndcg: float = 1.0
    written_off: float = 0.0
    shuffle_ndcg: float = 1.0
    gain_kept: float | None = None


@dataclass(frozen=True, slots=True)
class ItemAccount:
    """An item's stored score, if it has one, and its exposures summed over its impressions."""

    id: str
    relevance: float | None
    target: float
    planned: float
    delivered: float


@dataclass(frozen=True, slots=True)
class Account:
    """One query's ledger.

    `items` are the stored ones, most relevant first, and `absent` those that have left or came
    only as candidates. A query with no stored relevance has them all in `items`.
    """

    query_id: str
    version: int | None
    policy: Policy | None
    standing: Standing
    items: list[ItemAccount]
    absent: list[ItemAccount] = field(default_factory=list)


def read_account(store: Store, query_id: str) -> Account | None:
    """The query as of its engine's last `changes()` or `commit()`, or None if it is unknown."""
    stored = read_relevance(store, query_id)
    ids = stored.ids if stored else []
    if (progress := read_progress(store, query_id)) is None:
        if stored is None:
            return None
        progress = Progress.blank(len(ids))
    progress.check_stored_count(len(ids))
    scores = (stored.score_vector().tolist() if stored else []) + [None] * progress.other_count
    rows = [
        ItemAccount(item_id, score, target, planned, max(planned - owed, 0.0))
        for item_id, score, (target, planned, owed) in zip(
            ids + progress.other_ids(), scores, progress.table().tolist(), strict=True
        )
    ]
    items = sorted(rows[: len(ids)], key=lambda item: -(item.relevance or 0.0))
    others = sorted(rows[len(ids) :], key=lambda item: (-item.target, item.id))
    if stored is None:
        return Account(query_id, None, None, standing_of(progress), others)
    if stored.policy_only:
        items, others = others, []
    return Account(query_id, stored.version, stored.policy, standing_of(progress), items, others)


def read_standing(store: Store, query_id: str) -> Standing | None:
    """The measures alone, or None for a query that has not been served."""
    progress = read_progress(store, query_id)
    return None if progress is None else standing_of(progress)


def read_relevance(store: Store, query_id: str) -> StoredRelevance | None:
    stored = store.items.records.get(query_id)
    return None if stored is None else records.decode(stored, StoredRelevance)


def read_progress(store: Store, query_id: str) -> Progress | None:
    stored = store.progress_table(query_id).records.get(query_id)
    if stored is None:
        return None
    count, _ = records.read_head(stored)
    if not count:
        return records.decode(stored, Progress)
    try:
        pieces = [store.pieces.records[piece_name(number, query_id)] for number in range(count)]
    except KeyError:
        raise records.corrupt("a piece of its ledger is missing") from None
    return records.decode_pieces(pieces)


def standing_of(progress: Progress) -> Standing:
    served, totals = progress.sequence, np.frombuffer(progress.totals, FLOAT).tolist()
    ndcg, exposure, measured, gain, headroom, written_off = totals[:6]
    if served == 0 or exposure == 0:
        return Standing(served)
    drift, unfairness, planned_unfairness = distances(progress.totals, progress.rows)
    return Standing(
        impressions=served,
        debt=drift * served,
        drift=drift,
        unfairness=unfairness,
        planned_unfairness=planned_unfairness,
        ndcg=min(ndcg / served, 1.0),
        written_off=written_off,
        shuffle_ndcg=1 - headroom / measured if measured >= 1 else 1.0,
        gain_kept=gain / headroom if headroom > _NO_HEADROOM * max(measured, 1) else None,
    )
