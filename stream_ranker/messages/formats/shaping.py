"""An impression in the one shape that our Avro and Protobuf schemas have."""

from typing import Any

import msgspec

from stream_ranker.messages.errors import quoted
from stream_ranker.messages.types import Impression, Item

from .published import ALL_RANKS, RECORDS, Format


def shaped(impression: Impression, form: Format, added: bool) -> dict[str, Any]:
    """Raises ValueError rather than change its meaning. `added`: the schema has every field."""
    found = {k: v for k, v in msgspec.structs.asdict(impression).items() if v is not None}
    for name in found.keys() & {"exclude", "remove"}:
        found[name] = list(map(str, found[name]))
    for name in found.keys() & {"items", "candidates"}:
        entries = found[name].items() if isinstance(found[name], dict) else enumerate(found[name])
        found[name] = [_item(key, entry, added) for key, entry in entries]
    emptied = found.get("items") == [] and found.get("mode") != "merge"
    if form == "protobuf" and (emptied or found.get("candidates") == []):
        raise ValueError("Protobuf cannot tell an empty list of items from none")
    if "policy" in found:
        policy = found["policy"] = msgspec.to_builtins(found["policy"])
        if policy.get("depth") == "all":
            policy["depth"] = ALL_RANKS
        if not isinstance(policy.get("exposure", ""), str):
            policy["exposure"] = ",".join(map(str, policy["exposure"]))
        for field in RECORDS["Policy"]:
            if field.added and field.name in policy and not added:
                raise ValueError(f"the registered schema has no {field.name}: register the new one")
    return found


def _item(key: str | int, entry: Any, added: bool) -> dict[str, Any]:
    """`key` is its id in a mapping, or its place in a list."""
    item = entry if isinstance(entry, Item) else Item(relevance=entry)
    item_id = key if isinstance(key, str) else item.id
    if item_id is None:
        raise ValueError("an item needs an id")
    found: dict[str, Any] = {"id": str(item_id)}
    for name in ("relevance", "score", "merit"):
        if getattr(item, name) is not None:
            found[name] = msgspec.convert(getattr(item, name), float, strict=False)
    providers, groups = _listed(item.provider), _listed(item.groups)
    if len(providers) > 1 or not all(type(name) in (str, int) for name in providers):
        raise ValueError(f"item {quoted(item_id)} must have one provider, not {quoted(providers)}")
    if providers:
        found["provider"] = str(providers[0])
    if groups and added:
        found["groups"] = [str(name) for name in groups if type(name) in (str, int)]
    return found


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]
