"""Applying a relevance update to a query's candidates."""

import math

import numpy as np

from stream_ranker.engine.messages.items import NO_PROVIDER, Columns, read_items
from stream_ranker.engine.messages.scores import relevance_and_merit
from stream_ranker.expohedron.arrays import Vector
from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.limits import DEFAULT_LIMITS, Limits
from stream_ranker.messages.policy import DEFAULT_POLICY, Policy
from stream_ranker.messages.types import RelevanceUpdate

from .records import Candidates


def revise(
    current: Candidates | None,
    update: RelevanceUpdate,
    policy: Policy = DEFAULT_POLICY,
    limits: Limits = DEFAULT_LIMITS,
    *,
    with_providers: bool = False,
) -> Candidates | None:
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

    items, override = read_items(update.items, limits, "items", with_providers), update.policy
    if update.mode == "merge":
        if current is None and not items.ids:
            return None  # or withdrawing an item everywhere would turn fallbacks into blank pages
        items = _merged(current, items, set(map(str, update.remove or ())))
        limits.check_count(len(items.ids))
        if current is not None and current.policy is not None:
            override = current.policy.overridden_by(override)
    elif update.remove:
        raise InvalidMessage(Reason.INVALID_FIELD, 'remove needs "mode": "merge"')
    elif update.items is None:
        cause = "items is missing: send [] for a query with no items, or a tombstone to delete it"
        raise InvalidMessage(Reason.INVALID_FIELD, cause)

    items = items.take(sorted(range(len(items.ids)), key=items.ids.__getitem__))
    transform = policy.overridden_by(override).score_transform or "none"
    relevance_and_merit(items, transform)
    has_merit = items.merits is not None and not np.isnan(items.merits).all()
    return Candidates(
        ids=items.ids,
        scores=(items.scores + 0.0).tobytes(),  # -0.0 and 0.0 are one score
        merits=(_merits(items) + 0.0).tobytes() if has_merit else None,
        version=version,
        policy=None if override == DEFAULT_POLICY else override,
        accepted_with=transform,
        providers=items.providers,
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


def _merged(current: Candidates | None, items: Columns, removed: set[str]) -> Columns:
    if both := removed.intersection(items.ids):
        cause = f"item {quoted(min(both))} is in both items and remove"
        raise InvalidMessage(Reason.DUPLICATE_ID, cause)
    if current is None:
        return items
    kept = current.columns().without(removed.union(items.ids))
    providers = _providers(items)
    if current.providers:  # a merge of scores alone must not take items from their providers
        known = dict(zip(current.ids, current.providers, strict=True))
        providers = [
            provider or known.get(item_id, NO_PROVIDER)
            for item_id, provider in zip(items.ids, providers, strict=True)
        ]
    has_merit = kept.merits is not None or items.merits is not None
    return Columns(
        kept.ids + items.ids,
        np.concatenate([kept.scores, items.scores]),
        np.concatenate([_merits(kept), _merits(items)]) if has_merit else None,
        _providers(kept) + providers,
    )


def _merits(items: Columns) -> Vector:
    return np.full(len(items.ids), math.nan) if items.merits is None else items.merits


def _providers(items: Columns) -> list[str]:
    return items.providers or [NO_PROVIDER] * len(items.ids)
