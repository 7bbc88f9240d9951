import json
from runpy import run_path

import msgspec
import pytest
from jsonschema import Draft202012Validator

from stream_ranker.engine import Engine, Impression
from tests.support import ROOT

SCRIPT = run_path(str(ROOT / "scripts" / "write-schemas"))
ITEMS = [{"id": "a", "relevance": 0.9}, {"id": "b", "relevance": 0.8}]
RANKING = {
    "impression_id": "r-81",
    "query_id": "red shoes",
    "status": "ranked",
    "ranking": ["b", "a"],
    "sequence": 41,
    "relevance_version": 12,
}


def published(name):
    return (ROOT / "schemas" / f"{name}.schema.json").read_text(encoding="utf-8")


def validator(name):
    Draft202012Validator.check_schema(schema := json.loads(published(name)))
    return Draft202012Validator(schema)


@pytest.mark.parametrize("name", ["relevance", "impression", "ranking"])
def test_the_published_schema_is_current(name):
    current = SCRIPT["schema_text"](SCRIPT["MODELS"][name])
    assert unordered(published(name)) == unordered(current), "run scripts/write-schemas"


def unordered(text):
    """Versions of msgspec list the members of a union in different orders."""

    def sort(node):
        return node | {"anyOf": sorted(node["anyOf"], key=json.dumps)} if "anyOf" in node else node

    return json.loads(text, object_hook=sort)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("relevance", {"query_id": "red shoes", "version": 12, "items": ITEMS}),
        ("relevance", {"query_id": "q", "mode": "merge", "items": {"c": 0.4}, "remove": ["b"]}),
        ("relevance", {"items": [{"id": 7, "score": "0.5", "merit": None}], "source": "x"}),
        ("relevance", {"items": [], "policy": {"min_ndcg": 0.9, "depth": 10, "exposure": [1]}}),
        ("impression", {"query_id": "red shoes", "impression_id": "r-81"}),
        ("impression", {"items": ITEMS}),
        ("ranking", RANKING),
    ],
)
def test_documented_messages_are_accepted(name, message):
    validator(name).validate(message)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("relevance", {"items": {"a": True}}),
        ("relevance", {"items": [], "mode": "append"}),
        ("relevance", {"items": [], "policy": {"min_ndgc": 0.9}}),
        ("impression", {"query_id": ["q"]}),
        ("ranking", RANKING | {"ranking": [7]}),
        ("ranking", {"query_id": "q"}),
    ],
)
def test_wrong_messages_are_refused(name, message):
    assert not validator(name).is_valid(message)


@pytest.mark.parametrize("items", [None, {"a": 1.0}])
def test_the_engine_answers_within_its_schema(items):
    ranking = Engine().rank(Impression("q", 1, items))
    validator("ranking").validate(json.loads(msgspec.json.encode(ranking)))
