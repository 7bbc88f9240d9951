"""Applying a relevance update to a query's candidates."""

import math
from itertools import chain
from typing import TypeVar

import numpy as np

from stream_ranker.engine.items import NO_PROVIDER, Columns, floats, read_items, vector
from stream_ranker.engine.scores import are_usual, relevance_and_merit
from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.limits import DEFAULT_LIMITS, Limits
from stream_ranker.messages.policy import DEFAULT_POLICY, Policy
from stream_ranker.messages.types import RelevanceUpdate

from .records import StoredRelevance

T = TypeVar("T")


def revise(
    current: StoredRelevance | None,
    update: RelevanceUpdate,
    policy: Policy = DEFAULT_POLICY,
    limits: Limits = DEFAULT_LIMITS,
    *,
    with_providers: bool = False,
) -> StoredRelevance | None:
    """The candidates after `update`: None once deleted, and `current` itself if it is stale.

    Pure. Raises `InvalidMessage` unless the result can be planned under `policy`. A provider
    that is no id is refused `with_providers`, and otherwise passed over.
    """
    version = _checked_version(update.version)
    if update.mode not in (None, "replace", "merge", "delete"):
        cause = f"mode must be replace, merge or delete, not {quoted(update.mode)}"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)
    if isinstance(update.remove, str):
        raise InvalidMessage(Reason.INVALID_FIELD, "remove must be a list of ids")
    if current is not None and current.version is not None:
        if version is None:
            version = current.version
        elif version < current.version:
            return current
    if update.mode == "delete":
        return None

    override, policy_only = update.policy, False
    if update.mode == "merge" and current is not None and current.policy is not None:
        override = current.policy.overridden_by(override)
    policy = policy.overridden_by(override)
    checked = with_providers or policy.max_per_provider is not None
    items = read_items(update.items, limits, "items", "checked" if checked else "kept", True)
    if update.mode == "merge":
        # The query stays unknown, or withdrawing an item everywhere would make blank pages.
        policy_only = not items.ids and (current is None or current.policy_only)
        if policy_only and override in (None, DEFAULT_POLICY):
            return None
        items = _merged(current, items, set(map(str, update.remove or ())))
        limits.check_count(len(items.ids))
    elif update.remove:
        raise InvalidMessage(Reason.INVALID_FIELD, 'remove needs "mode": "merge"')
    elif update.items is None:
        cause = "items is missing: send [] for a query with no items, or a tombstone to delete it"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)

    items = items.take(sorted(range(len(items.ids)), key=items.ids.__getitem__))
    transform = policy.score_transform or "none"
    if not are_usual(items):
        relevance_and_merit(items, transform)
    has_merit = items.merits is not None and not np.isnan(vector(items.merits)).all()
    return StoredRelevance(
        ids=items.ids,
        scores=(vector(items.scores) + 0.0).tobytes(),  # -0.0 and 0.0 are one score
        merits=(vector(_merits(items)) + 0.0).tobytes() if has_merit else None,
        version=version,
        policy=None if override == DEFAULT_POLICY else override,
        accepted_with=transform,
        providers=items.providers,
        groups=items.groups,
        policy_only=policy_only,
    )


def _checked_version(version: object) -> int | None:
    """Decoding checks the types of a message, but nothing does for one that is built in Python."""
    if version is None:
        return None
    if isinstance(version, np.integer):
        version = int(version)
    if type(version) is not int or not -(2**63) <= version < 2**63:
        raise InvalidMessage(Reason.INVALID_FIELD, "version must fit a signed 64-bit integer")
    return version


def _merged(current: StoredRelevance | None, items: Columns, removed: set[str]) -> Columns:
    if both := removed.intersection(items.ids):
        cause = f"item {quoted(min(both))} is in both items and remove"
        raise InvalidMessage(Reason.DUPLICATE_ID, cause)
    if current is None:
        return items
    kept = current.columns().without(removed.union(items.ids))
    has_merit = kept.merits is not None or items.merits is not None
    # A merge of scores alone must not take items from their providers or groups.
    providers = _labels(current.ids, current.providers, items.ids, items.providers)
    groups = _labels(current.ids, current.groups, items.ids, items.groups)
    ids = kept.ids + items.ids
    return Columns(
        ids,
        kept.scores + items.scores,
        _merits(kept) + _merits(items) if has_merit else None,
        [providers.get(item_id, NO_PROVIDER) for item_id in ids] if providers else None,
        [groups.get(item_id, ()) for item_id in ids] if groups else None,
    )


def _labels(
    old_ids: list[str], old: list[T] | None, new_ids: list[str], new: list[T] | None
) -> dict[str, T]:
    pairs = chain(zip(old_ids, old or (), strict=False), zip(new_ids, new or (), strict=False))
    return {item_id: label for item_id, label in pairs if label}


def _merits(items: Columns) -> bytes:
    return floats(1).pack(math.nan) * len(items.ids) if items.merits is None else items.merits
