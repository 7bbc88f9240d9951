"""What the fuzzers run. Each takes any bytes, and may refuse them only by name."""

import io
import json
import math
from contextlib import suppress
from dataclasses import astuple

import msgspec

from stream_ranker.engine import (
    Engine,
    Impression,
    InvalidMessage,
    Item,
    Limits,
    Policy,
    RelevanceUpdate,
    StateFormatError,
    Store,
    decode_event,
    decode_impression,
    decode_update,
    read_account,
    read_providers,
)
from stream_ranker.files import FileError, read_relevance
from stream_ranker.files.kafka_records import pack
from stream_ranker.forecast.gain import check_gain
from stream_ranker.forecast.query import Forecast
from stream_ranker.forecast.report import Report
from stream_ranker.forecast.summary import Summary
from stream_ranker.messages import Reader
from stream_ranker.messages.formats import proto_text, published
from tests.messages.support import Map, Producer

LIMITS = Limits(max_items=12, max_message_bytes=2_000, max_id_bytes=40)
READER, PRODUCER = Reader(LIMITS), Producer(limits=LIMITS)
ITEMS = {"a": 0.9, "b": 0.8, "c": 0.1}
OFFERS = [Item("a", 0.9, provider="p"), Item("b", 0.8, provider="p"), Item("c", 0.5, provider=7)]


def message(data):
    """A refusal changes nothing, and whatever is accepted can be ranked, stored and restored."""
    READER.ids(data, data)
    glance = READER.glance(data, b"q")
    with suppress(InvalidMessage):
        # A reader that has seen much gives what a new one gives.
        found, notices = READER.impression(data, b"q")
        assert all(notice.text.isprintable() for notice in notices)
        assert repr(notices) == repr(Reader(LIMITS).impression(data, b"q")[1])
        if glance:
            assert glance == Impression(
                found.query_id, found.impression_id, deadline_ms=found.deadline_ms
            )
    for decode in (
        lambda: decode_update(data, b"q", LIMITS),
        lambda: decode_impression(data, b"q", LIMITS),
        lambda: decode_event(data, LIMITS),
        lambda: decode_update(None, data, LIMITS),
    ):
        engine = Engine(limits=LIMITS, provider_fairness="meritocratic" if len(data) % 2 else "off")
        engine.update(RelevanceUpdate("q", ITEMS, version=1))
        engine.commit()
        try:
            event = decode()
            if isinstance(event, Impression):
                event.impression_id = event.impression_id or 1
                msgspec.json.encode(engine.rank(event))
            else:
                engine.update(event)
        except InvalidMessage as error:
            assert str(error).isprintable()
            assert engine.changes() == []
        else:
            _serve(engine, event.query_id)


def binary(data):
    """The first byte chooses a schema, and the others are a record of it."""
    tag = list(PRODUCER.known)[sum(data[:1]) % len(PRODUCER.known)]
    value, reader = tag + data[1:], PRODUCER.reader
    reader.ids(value, value)
    for read in (
        lambda: reader.update(value, b"q"),
        lambda: reader.impression(value, b"q"),
        lambda: reader.update(None, value),
    ):
        with suppress(InvalidMessage):
            msgspec.json.encode(read()[1])


def proto(data):
    """Source is parsed or refused, and never ends in another error."""
    with suppress(ValueError):
        proto_text.parse(data.decode(errors="replace"))


def state(data):
    """The first byte says which record of a healthy store the others replace."""
    records = dict(EVERY_RECORD)
    records[list(records)[sum(data[:1]) % len(records)]] = data[1:]
    store = Store()
    try:
        for key, value in records.items():
            store.load(key, value)
        engine = Engine(store=store, provider_fairness="meritocratic")
    except StateFormatError:
        return
    merge = RelevanceUpdate("q", {"d": 0.5}, mode="merge")
    for step in (
        lambda: _check_account(store, "q"),
        lambda: _check_account(store, "asked"),
        lambda: _check_providers(store),
        lambda: _serve(engine, "q"),
        lambda: _serve(engine, "asked", candidates=OFFERS),
        lambda: (engine.update(merge), _serve(engine, "q")),
    ):
        try:
            step()
        except InvalidMessage as error:
            assert str(error).isprintable()
            if "providers/ records" in str(error):
                for name in list(store.providers.records):
                    store.load(store.providers.key(name), None)
    # The cure that the refusal names must always work.
    for query_id in ("q", "asked"):
        engine.update(RelevanceUpdate(query_id, mode="delete"))
        engine.update(RelevanceUpdate(query_id, OFFERS))
        _serve(engine, query_id)


def file(data):
    """What `plan` accepts it can report, and a worker makes the same of what `load` sends."""
    policy = Policy(score_transform="clip")
    try:
        queries = read_relevance(io.BytesIO(data), policy, LIMITS)
        packed = pack(io.BytesIO(data), policy, LIMITS, send_policy=True)
    except FileError as error:
        assert str(error).isprintable()
        return
    worker = Engine(limits=LIMITS)
    for key, value in packed.records:
        worker.update(decode_update(value, key, LIMITS))
    assert len(worker.store) == len(queries)
    report, summary = Report("fuzz", policy), Summary()
    for query_id, candidates in queries.items():
        held = {item.id: item.relevance for item in read_account(worker.store, query_id).items}
        assert held == dict(zip(candidates.ids, candidates.score_vector(), strict=True))
        forecast = Forecast(query_id, candidates, policy)
        summary.add(forecast)
        report.add(forecast)
    assert "<script" not in report.html(summary, check_gain(queries, policy))


def _serve(engine, query_id, **fields):
    for number in range(10):
        ranking = engine.rank(Impression(query_id, number, **fields))
        msgspec.json.encode(ranking)
        assert len(set(ranking.ranking)) == len(ranking.ranking)
    engine.commit()
    _check_account(engine.store, query_id)
    _check_providers(engine.store)


def _check_account(store, query_id):
    if account := read_account(store, query_id):
        items = [*account.items, *account.absent]
        numbers = [*astuple(account.standing), *(x for i in items for x in astuple(i)[2:])]
        numbers += [item.relevance for item in items if item.relevance != -math.inf]  # masked
        assert all(math.isfinite(number) for number in numbers if number is not None), account


def _check_providers(store):
    for provider in read_providers(store):
        assert math.isfinite(provider.target + provider.delivered), provider


def _records_of_candidates():
    engine = Engine(provider_fairness="meritocratic")
    for number in range(3):
        engine.rank(Impression("asked", number, candidates=OFFERS[number % 2 :]))
    return engine.changes()


def _records(changes):
    engine = Engine()
    items = [{"id": i, "relevance": r, "merit": 2 * r} for i, r in ITEMS.items()]
    for score in [0.9, 0.95][:changes]:
        items[0]["relevance"] = score
        update = {"items": items, "version": 3, "policy": {"depth": 2, "exposure": [1, 0.5]}}
        engine.update(decode_update(json.dumps(update).encode(), b"q"))
        for number in range(3):
            engine.rank(Impression("q", number))
    return engine.changes()


RECORDS = _records(2)  # in the middle of repaying a debt
EVERY_RECORD = [*RECORDS, *_records_of_candidates()]

_MESSAGES = [
    b'{"type":"relevance","query_id":"q","version":12,"items":[{"id":"a","relevance":0.9,'
    b'"merit":2},{"id":7,"score":"0.8"}],"policy":{"min_ndcg":0.9,"depth":1}}',
    b'{"query_id":"q","mode":"merge","items":{"d":0.4,"e":{"score":1e-3}},"remove":["b",7]}',
    b'{"type":"impression","query_id":"q","impression_id":"r-81","items":{"a":-1,"b":3},'
    b'"policy":{"score_transform":"softmax","exposure":"rbp:0.8","alpha":0.5}}',
    b'{"query_id":"q","items":{"a":1,"b":0},"policy":{"exposure":[1,0.5],"max_unfairness":0.1}}',
    b'{"schema":null,"payload":{"query_id":7,"items":[],"policy":{"fairness":"demographic"}}}',
    b'{"query_id":"q","mode":"delete","version":20}',
]
_REQUESTS = [
    b'{"type":"impression","query_id":"q","candidates":[{"id":"a","score":0.9,"provider":"p"},'
    b'{"id":"x","score":"-inf","provider":7},{"id":"y","score":2}],"policy":{"depth":2}}',
    b'{"query_id":"q","exclude":["a",7],"pinned":{"ad":1,"b":3},"length":4,"deadline_ms":50}',
    b'{"query_id":"new","candidates":{"a":3,"b":1},"policy":{"score_transform":"reverse"}}',
    b'{"query_id":"q","impression_id":"r","holdout":true,"user":{"id":1}}',
    b'{"TYPE":"impression","queryId":"q","ITEMS":[{"ID":"a","relevancy":1,"providerId":2}]}',
    json.dumps(_MESSAGES[1].decode()).encode(),
    b'{"specversion":"1.0","type":"impression","data":{"exclude":["a"],"policy":"{\\"depth\\":1}"}}',
    b'{"op":"u","before":null,"after":{"items":[{"key":"a","value":{"scale":2,"value":"Wg=="}}]}}',
    b'{"items":{"array":[{"id":{"num":7},"score":{"double":1},"__deleted":"false"}]},'
    b'"mode":{"a.Mode":"MODE_MERGE"},"pinned":[["ad",1]],"exlude":1}',
    b"Struct{shop=3,query_id=q}",
]
_DOCUMENTS = [
    {"query_id": "q", "items": [{"id": 7, "score": {"scale": 2, "value": b"Z"}}], "version": 3},
    {"candidates": Map(a={"score": 0.5, "provider": b"p", "groups": ["g"]}), "pinned": Map(b=1)},
    {"specversion": "1", "data": {"exclude": ["a"], "policy": {"depth": 2}, "holdout": True}},
]
_BINARY = [PRODUCER.write(each, form) for each in _DOCUMENTS for form in ("avro", "protobuf")]
SEEDS = {
    message: [
        *_MESSAGES,
        *_REQUESTS,
        b"\0\0\0\0\1" + _MESSAGES[0],
        _MESSAGES[1].decode().encode("utf-16"),
    ],
    binary: [bytes([which]) + value[5:] for which, value in enumerate(_BINARY)],
    proto: [published.proto("impression").encode(), b"message A { oneof o { A a = 0x1 [x=1]; } }"],
    state: [
        bytes([which]) + value
        for records in (_records(1), EVERY_RECORD)
        for which, (_, value) in enumerate(records)
    ],
    file: [
        b"\n".join(_MESSAGES),
        b"[" + b",\n".join(_MESSAGES[:3]) + b"]",
        b'{"name":"x","judgmentRatings":[{"query":"q","ratings":[{"docId":"a","rating":"1.0"}]}]}',
        b'Scores\n\nquery,item,score,merit\nq,"a,\n""b""",0.9,1\nq,<script>,1e-3,\n',
        "qid;docno;rating\r\nq;007;1.234,5\r\nq;é;0,125\r\nq;c;12 %\r\n".encode("utf-16"),
        b"q\ta\t1,234\nq\tb\t0.5\nr\ta\t-2\n",
        b"301 Q0 a 1 2.5 tag\n301 Q0 b 2 1.5 tag\n",
        b"301 0 a 1\n301 0 b 0\n",
        b'{"q":{"a":0.9,"b":-Infinity},"r":[{"doc_id":"a","rel":1}]}',
        b'{"qid":7,"frequency":0.1,"documents":[{"doc_id":"a","relevance":1,"provider":"p"}]}',
        b'{"qid":1,"sku":17.0,"score":1}\n"{\\"qid\\":1,\\"sku\\":2,\\"score\\":0}"',
        b"query,item,score,provider,frequency\nq,a,-inf,p,3\nq,b,1,,3\n",
        b"# qid:1: q\n3 qid:1 1:0.5 # a\n1 qid:1 #docid = b\n",
    ],
}
WORDS = [
    *b"null true NaN Infinity -0 1e308 5e-324 1e-320 1e999 9223372036854775808".split(),
    *rb"\ud800 \u0000 [] {} [[[[ minmax sigmoid all payload".split(),
    *(bytes([c]) for c in b'",;|\t\r\n #%-.\0\xff'),
    b"\xef\xbb\xbf",
    b"\0\0\0\0\0\0\xf8\x7f",  # NaN, infinity and the largest float, as a record holds them
    b"\0\0\0\0\0\0\xf0\x7f",
    b"\xff\xff\xff\xff\xff\xff\xef\x7f",
]
