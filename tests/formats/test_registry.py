"""Talking to a registry: credentials, failures, floods, and finding a schema to write with."""

import base64
import contextlib
import io
import ssl
import sys
import time

import fastavro
import msgspec
import pytest

from stream_ranker import log
from stream_ranker.errors import SettingError
from stream_ranker.messages import Ranking, SchemaPending, Schemas, Writer, formats, read_record
from stream_ranker.messages.details import Details
from stream_ranker.messages.errors import RegistryUnavailable, UnknownSchema
from stream_ranker.messages.formats import published
from stream_ranker.messages.formats import schemas as schemas_module
from stream_ranker.messages.framing import tag_for
from tests.formats.registry import UNKNOWN, Registry, own
from tests.formats.writers import message_class, published_avro, published_proto, record
from tests.kafka import oidc
from tests.kafka.certificates import Authority
from tests.kafka.process import wait_for

RANKING = {"impression_id": "i", "query_id": "q", "status": "ranked", "ranking": ["b", "a"]}
RANKING |= {"sequence": 0, "relevance_version": None, "cause": None}


@pytest.fixture(autouse=True)
def own_secrets(monkeypatch):
    monkeypatch.setattr(log, "_secrets", {})


@pytest.fixture
def schemas(registry):
    yield (cache := Schemas(formats.connect(registry.url, {}), lambda _: None))
    cache.close()


def is_known(schemas, tag, seen):
    """Wait for the answer."""
    while True:
        try:
            return bool(schemas.get(tag, seen))
        except UnknownSchema:
            return False
        except SchemaPending:
            assert time.monotonic() < seen + 60
            time.sleep(0.002)


def why_waiting(schemas, tag):
    with pytest.raises(SchemaPending):
        schemas.get(tag, time.monotonic())
    return schemas.why_waiting()


def works(registry, properties):
    tag = registry.register("string")
    return formats.connect(registry.url, properties).reader(tag)(b"\2q", False) == "q"


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("drop", "gives no answer"),
        ("hang", "is slow"),
        (503, "answers 503"),
        (403, "check the credentials"),
        (404, "check the URL"),
        (200, "without a schema"),
    ],
)
def test_a_failing_registry_refuses_no_record(registry, schemas, monkeypatch, fault, said):
    monkeypatch.setattr(schemas_module, "SLOW_SECONDS", 0.1)
    old, new = registry.register("string"), registry.register("long")
    assert is_known(schemas, old, time.monotonic())
    registry.fail(fault)
    wait_for(lambda: said in (why_waiting(schemas, new) or ""), said, 20)
    assert schemas.get(old, time.monotonic())
    registry.fail(None)
    assert is_known(schemas, new, time.monotonic())
    assert schemas.why_waiting() is None


def test_one_forbidden_schema_does_not_hold_up_another(registry, schemas):
    secret, open_ = registry.register("string"), registry.register("long")
    registry.fault = lambda _, path: 403 if path.endswith(f"/{int.from_bytes(secret)}") else None
    wait_for(lambda: why_waiting(schemas, secret), "the refusal", 20)
    assert is_known(schemas, open_, time.monotonic())


NO_SCHEMA = (404, {"error_code": 40403, "message": "Schema not found"})


def test_a_schema_registered_just_after_a_miss_is_found(registry, schemas, no_lag):
    tag, seen = registry.register("string"), time.monotonic()
    registry.fail(NO_SCHEMA)
    assert not any(is_known(schemas, tag, seen) for _ in range(1000))
    assert len(registry.requests) == 1
    registry.fail(None)
    assert is_known(schemas, tag, time.monotonic())


def test_a_node_that_is_behind_refuses_no_record(registry, schemas, monkeypatch):
    monkeypatch.setattr(schemas_module, "LAG_SECONDS", 60)
    tag = registry.register("string")
    registry.fault = lambda *_: NO_SCHEMA if len(registry.requests) <= 3 else None
    assert is_known(schemas, tag, time.monotonic())
    assert len(registry.requests) == 4


def test_an_id_that_stays_unknown_holds_records_only_at_first(registry, schemas):
    assert not is_known(schemas, UNKNOWN, seen := time.monotonic())
    assert time.monotonic() >= seen + schemas_module.LAG_SECONDS
    asked = len(registry.requests)
    assert asked < 10
    assert not is_known(schemas, UNKNOWN, time.monotonic())
    assert len(registry.requests) == asked + 1


def test_a_flood_of_ids_costs_a_few_requests_and_no_real_schema(registry, schemas):
    registry.has_list = True
    real, seen = [registry.register("string"), registry.register("long")], time.monotonic()
    flood = [*map(tag_for, range(10_000, 15_000)), *real]
    assert [tag for tag in flood if is_known(schemas, tag, seen)] == real
    assert len(registry.requests) < 30
    assert is_known(schemas, registry.register("int"), time.monotonic())


def test_without_a_list_each_id_is_asked_for(registry, schemas, no_lag):
    real, seen = registry.register("string"), time.monotonic()
    flood = [*map(tag_for, range(10_000, 10_030)), real]
    assert [tag for tag in flood if is_known(schemas, tag, seen)] == [real]
    assert sum(path.startswith("/schemas?") for _, path in registry.requests) <= 1


def test_basic_authentication_and_tokens(registry, tmp_path):
    registry.authorization = "Basic " + base64.b64encode(b"ranker:open sesame").decode()
    assert works(registry, {"basic.auth.user.info": "ranker:open sesame"})
    with pytest.raises(RegistryUnavailable, match=r"401.*check the credentials"):
        works(registry, {"basic.auth.user.info": "ranker:wrong-password"})
    assert log.redacted("it is open sesame") == "it is [redacted]"

    registry.authorization = "Bearer first-token"
    assert works(registry, {"bearer.auth.token": "first-token"})
    (file := tmp_path / "token").write_text("expired-token\n")
    client = formats.connect(registry.url, {"bearer.auth.token.location": str(file)})
    with pytest.raises(RegistryUnavailable, match="401"):
        client.reader(registry.register("string"))
    file.write_text("first-token\n")
    assert client.reader(registry.register("string"))


def test_oauth_client_credentials(registry):
    with contextlib.closing(oidc.Provider()) as provider:
        provider.token = lambda client: f"token-of-{client}"
        registry.authorization = "Bearer token-of-ranker"
        given = {"client.id": "ranker", "scope": "sr", "issuer.endpoint.url": provider.url}
        properties = {f"bearer.auth.{name}": value for name, value in given.items()}
        assert works(registry, properties | {"bearer.auth.client.secret": oidc.CLIENT_SECRET})
        with pytest.raises(RegistryUnavailable, match="invalid_client"):
            works(registry, properties | {"bearer.auth.client.secret": "a-wrong-secret"})


@pytest.mark.slow
def test_tls_with_a_client_certificate(tmp_path):
    authority = Authority("ours")
    server, client = authority.issue("sr", "127.0.0.1"), authority.issue("w", password="key-secret")
    texts = {"ca": authority.pem, "server": "".join(server)} | client._asdict()
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "ca")
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.load_cert_chain(tmp_path / "server")
    files = {f"ssl.{name}.location": str(tmp_path / name) for name in ("ca", "certificate", "key")}
    with Registry(tls) as registry:
        assert works(registry, files | {"ssl.key.password": "key-secret"})
        with pytest.raises(RegistryUnavailable, match=r"(?i)certificate"):
            works(registry, {})
        with pytest.raises(RegistryUnavailable, match="gives no answer"):
            works(registry, {"ssl.ca.location": files["ssl.ca.location"]})


@pytest.mark.parametrize(
    ("properties", "said"),
    [
        ({"basic.auth.user.inf": "a:hunter2-secret"}, "basic.auth.user.inf"),
        ({"basic.auth.user.info": "hunter2-secret"}, "must be in the form"),
        ({"bearer.auth.token": "hunter2-secret\nmore"}, "on one line"),
        ({"timeout": "soon"}, "timeout must be a number"),
        ({"ssl.ca.location": "no-such-file"}, "ssl.ca.location: there is no file"),
    ],
)
def test_a_wrong_property_is_named_without_its_secret(registry, properties, said):
    with pytest.raises(SettingError, match=said) as caught:
        formats.connect(registry.url, properties)
    assert "hunter2" not in str(caught.value)


def test_without_the_extra_the_error_says_what_to_install(registry, monkeypatch):
    for name in ("registry", "avro"):
        monkeypatch.delitem(sys.modules, f"{formats.__name__}.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(SettingError, match=r"pip install 'stream-ranker\[registry\]'"):
        formats.connect(registry.url, {})


@pytest.mark.parametrize("form", ["avro", "protobuf"])
@pytest.mark.parametrize("register", [True, False])
def test_a_worker_that_may_not_register_uses_the_operators_schema(registry, form, register):
    registry.fault = lambda method, _: 403 if method == "POST" else None
    subject = own("out")
    client = formats.connect(registry.url, {})
    with pytest.raises(RegistryUnavailable, match=r"register schemas/ranking\..* subject out-"):
        client.writer(subject, "ranking", form, register, False)
    assert any(method == "POST" for method, _ in registry.requests) == register

    if form == "avro":
        tag = registry.register(schema := published_avro("ranking"), subject=subject)
        registry.register(record("Narrow", query_id="string"), subject=subject)
    else:
        tag = registry.register(source := published_proto("ranking"), "PROTOBUF", subject=subject)
        # It could not tell a first ranking from one that has no sequence.
        registry.register(source.replace("optional ", ""), "PROTOBUF", subject=subject)
    value = client.writer(subject, "ranking", form, register, False)(RANKING)
    assert value[:5] == tag
    if form == "avro":
        assert fastavro.schemaless_reader(io.BytesIO(value[5:]), schema) == RANKING | {
            "details": None
        }
    else:
        kind = message_class(source, "stream_ranker.Ranking")
        assert (value[5], kind.FromString(value[6:])) == (0, kind(**RANKING))


def test_the_operators_schema_may_have_its_own_order_and_fields(registry):
    schema, subject = published.avro("ranking", added=False) | {"namespace": "shop"}, own()
    schema["fields"] = [{"name": "team", "type": "string", "default": "x"}, *schema["fields"][::-1]]
    registry.register(schema, subject=subject)
    write = formats.connect(registry.url, {}).writer(subject, "ranking", "avro", False, False)
    value = write(RANKING)
    assert fastavro.schemaless_reader(io.BytesIO(value[5:]), schema) == RANKING | {"team": "x"}


@pytest.mark.parametrize("form", ["avro", "protobuf"])
def test_only_details_need_the_newer_schema(registry, schemas, form):
    subject, ranking = own(), msgspec.convert(RANKING, Ranking)
    details = Details(["a", "b"], [1, 0.5], [1, 0.6], [1, 0], [0, 1], [0.5, None], ["fairness", ""])

    def writer(**options):
        made = Writer(form, formats.connect(registry.url, {}), subject, **options)
        wait_for(made.ready.is_set, "the schema")
        return made

    plain = writer().encode(ranking)
    assert "details" not in registry.client.get_latest_version(subject).schema.schema_str
    registry.requests.clear()
    assert writer().encode(ranking) == plain
    assert {method for method, _ in registry.requests} == {"GET"}

    detailed = writer(details=True)
    assert detailed.encode(ranking)[:5] != plain[:5]
    for value, extra in ((plain, None), (detailed.encode_record(ranking, details), details)):
        found = read_record(value, schemas)
        as_json = read_record(Writer().encode_record(ranking, extra))
        assert msgspec.convert(found, Ranking) == msgspec.convert(as_json, Ranking) == ranking
        assert msgspec.convert(found.get("details"), Details | None) == extra
        assert found.get("details") == as_json.get("details")
