"""Our own Avro and Protobuf schemas. `scripts/write-schemas` writes them to schemas/."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from stream_ranker.messages.types import STATUSES

Name = Literal["relevance", "impression", "ranking"]
Format = Literal["json", "avro", "protobuf"]
Write = Callable[[Mapping[str, Any]], bytes]

MESSAGES: dict[Name, str] = {
    "relevance": "RelevanceUpdate",
    "impression": "Impression",
    "ranking": "Ranking",
}
ALL_RANKS = 2**31 - 1  # the depth that stands for "all"


class Field(NamedTuple):
    name: str
    kind: str  # a scalar as Avro names it, or a record
    doc: str
    shape: Literal["one", "list", "map"] = "one"
    required: bool = False
    added: bool = False  # schemas that were registered before it came lack it, and still serve


_QUERY_ID = Field("query_id", "string", "May be left out where the record has a key.")
_ITEMS = Field("items", "Item", "The query's items, which are stored.", "list")
_MODE = Field("mode", "string", "'replace' (the default), 'merge' or 'delete'.")
_REMOVE = Field("remove", "string", "Ids that a merge drops.", "list")
_VERSION = Field("version", "long", "An update below the stored version is skipped.")
_POLICY = Field("policy", "Policy", "Overrides of the worker's policy.")

# A field's place is its Protobuf number, so a new field goes last and none is ever removed.
RECORDS = {
    "RelevanceUpdate": [_QUERY_ID, _ITEMS, _MODE, _REMOVE, _VERSION, _POLICY],
    "Impression": [
        _QUERY_ID,
        Field("impression_id", "string", "Default: made from the topic, partition and offset."),
        _ITEMS,
        _VERSION,
        _POLICY,
        _MODE,
        _REMOVE,
        Field("candidates", "Item", "The items to rank this once.", "list"),
        Field("exclude", "string", "Ids to leave out.", "list"),
        Field("pinned", "int", "From id to its rank, counted from 1.", "map"),
        Field("length", "int", "How many ids to return, at least the page."),
        Field("holdout", "boolean", "Sort plainly, and book nothing."),
        Field("deadline_ms", "long", "How long after its timestamp the answer is still of use."),
    ],
    "Ranking": [
        Field("impression_id", "string", "The impression that this answers.", required=True),
        Field("query_id", "string", "Also the record's key.", required=True),
        Field("status", "string", f"One of {', '.join(STATUSES)}.", required=True),
        Field("ranking", "string", "Item ids, best rank first.", "list", required=True),
        Field("sequence", "long", "Counts the query's ranked impressions from 0."),
        Field("relevance_version", "long", "The version of the relevance that was ranked."),
        Field("cause", "string", "Only in a reply whose status is 'invalid': what was wrong."),
        Field("details", "string", "With --record-details: a JSON object, as text.", added=True),
    ],
    "Item": [
        Field("id", "string", "Unique within the query.", required=True),
        Field("relevance", "double", "An item needs this or its synonym, score."),
        Field("score", "double", "Stands for relevance."),
        Field("merit", "double", "Default: the relevance. It must not decrease with relevance."),
        Field("provider", "string", "Its seller, brand, author or any other group."),
        Field("groups", "string", "For the rules' minimum shares.", "list", added=True),
    ],
    "Policy": [
        Field("exposure", "string", "'dcg', 'rbp:0.8', or measured weights: '1,0.62,0.4'."),
        Field("depth", "int", f"The page size. {ALL_RANKS} stands for 'all'."),
        Field("fairness", "string", "'meritocratic' or 'demographic'."),
        Field("min_ndcg", "double", "The fairest point with this nDCG."),
        Field("alpha", "double", "Instead: the weight of utility against unfairness."),
        Field("max_unfairness", "double", "Instead: the most useful point with this unfairness."),
        Field("score_transform", "string", "How scores become relevance, such as 'sigmoid'."),
        Field("max_per_provider", "int", "The most items of one provider on a page.", added=True),
        Field("min_page_ndcg", "double", "No single page falls below this nDCG.", added=True),
        Field("profile", "string", "A profile of the rules, by name.", added=True),
    ],
}
_PROTO_SCALARS = {"int": "int32", "long": "int64", "boolean": "bool"}
_SAMPLES = {"string": "é", "int": ALL_RANKS, "long": 2**62, "double": 0.1, "boolean": True}


def fields(record: str, added: bool) -> list[Field]:
    return [field for field in RECORDS[record] if added or not field.added]


def samples(message: Name, added: bool) -> list[dict[str, Any]]:
    """Messages that use every field and every choice, to try another's schema with."""

    def value(entry: Field) -> Any:
        one = _SAMPLES.get(entry.kind) or {e.name: value(e) for e in fields(entry.kind, added)}
        return {"one": one, "list": [one], "map": {"a": one}}[entry.shape]

    own = fields(MESSAGES[message], added)
    full = {entry.name: value(entry) for entry in own}
    bare = full | {entry.name: None for entry in own if not entry.required}
    if message != "ranking":
        return [full, bare]
    # A first ranking's sequence of 0 must differ from none.
    rankings = (full, bare, full | {"sequence": 0})
    return [ranking | {"status": status} for ranking in rankings for status in STATUSES]


def avro(message: Name, added: bool = True) -> dict[str, Any]:
    defined: set[str] = set()

    def record(name: str) -> dict[str, Any]:
        defined.add(name)
        listed = [field(entry) for entry in fields(name, added)]
        return {"type": "record", "name": name, "namespace": "stream_ranker", "fields": listed}

    def field(entry: Field) -> dict[str, Any]:
        kind: Any = record(entry.kind) if entry.kind in RECORDS.keys() - defined else entry.kind
        if entry.shape == "list":
            kind = {"type": "array", "items": kind}
        elif entry.shape == "map":
            kind = {"type": "map", "values": kind}
        typed = {"type": kind} if entry.required else {"type": ["null", kind], "default": None}
        return {"name": entry.name, "doc": entry.doc} | typed

    return record(MESSAGES[message])


def proto(message: Name, added: bool = True) -> str:
    """Each file stands alone. Its parts are nested, so that all three can be compiled together."""

    def lines(name: str) -> list[str]:
        body = []
        for number, entry in enumerate(fields(name, added), start=1):
            kind = _PROTO_SCALARS.get(entry.kind, entry.kind)
            if entry.shape != "one":
                kind = f"repeated {kind}" if entry.shape == "list" else f"map<string, {kind}>"
            elif not (entry.required or entry.kind in RECORDS):
                kind = f"optional {kind}"
            body += [f"// {entry.doc}", f"{kind} {entry.name} = {number};"]
        for part in dict.fromkeys(e.kind for e in RECORDS[name] if e.kind in RECORDS):
            body += ["", *lines(part)]
        return [f"message {name} {{", *(f"  {line}".rstrip() for line in body), "}"]

    head = ['syntax = "proto3";', "", "package stream_ranker;", ""]
    return "\n".join([*head, *lines(MESSAGES[message]), ""])
