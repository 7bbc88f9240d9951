import json
import sys

import pytest

from tests.audit.support import SCORES, Log, audit, findings, invoke, record, warned

GOOD = record("good", SCORES["a"], ["a1", "a0"])


@pytest.mark.parametrize(
    "details",
    [
        {"page": [0, 8]},
        {"sorted_page": [0, -2]},
        {"sorted_page": [0, -1]},
        {"masked": [99]},
        {"relevance": [0.5]},
        {"relevance": [7] * 8},
        {"exposure": [1, -1]},
        {"exposure": [1e308, 1e308]},
        {"exposure": [1e-320, 1]},
        {"providers": ["x"]},
        {"moved_by": []},
        {"ids": 5},
    ],
    ids=str,
)
def test_a_damaged_record_is_named_and_the_others_count(tmp_path, details):
    found = findings(tmp_path, [GOOD, record("bad", SCORES["a"], ["a1", "a0"], **details)], [])
    assert (found["records"]["ranked"], found["records"]["unreadable"]) == (1, 1)
    assert warned(found, "r.jsonl, line 2") and warned(found, "details")
    assert warned(found, "1 record that cannot be read")


@pytest.mark.parametrize(
    "page",
    [
        record("r", {}, []),
        record("r", {}, ["ad"]),
        record("r", {"a": 0, "b": 0}, "ab", exposure=[0, 0]),
        record("r", {"a": 1}, "a", time_ms=2**70, max_per_provider=2**70),
        record("r\0", {str(n): n / 300 for n in range(300)}, list(map(str, range(300)))),
    ],
    ids=["empty", "only a pin", "zeros", "huge numbers", "long"],
)
def test_odd_pages_are_audited(tmp_path, page):
    summary = audit(tmp_path, [page], [], "--report", tmp_path / "a.html").stdout
    assert "Records: 1 ranked." in summary


@pytest.mark.parametrize(
    ("records", "flags", "cause"),
    [
        ([], [], "there are no records"),
        ([GOOD | {"details": None}], [], "--record-details"),
        (["query,item", "a,b"], [], "r.jsonl, line 1"),
        ([{"impression_id": "r", "item": "a"}], [], "not a ranking's record"),
        ([GOOD], ["--until", "2001-01-01"], "no page lies between"),
        ([record("r", {"a": 1}, "a", time_ms=None)], ["--since", "7d"], "have no time"),
    ],
)
def test_nothing_to_audit_names_the_cause(tmp_path, records, flags, cause):
    assert cause in audit(tmp_path, records, [], *flags, status=1).stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--since", "last week"], "neither a time"),
        (["--since", "1d", "--until", "2d"], "earlier"),
        (["--sample", "nan"], "not a share"),
        (["--sample", "0"], "not a share"),
        (["--json", "--csv"], "either"),
        (["--report", "r.jsonl"], "overwrite an input"),
        (["--export", "f.jsonl"], "overwrite an input"),
        (["--report", "nowhere/a.html"], "no folder"),
        (["--report", "x" * 300], "too long"),
        (["--export", "/proc/a.parquet"], "Invalid value for --export"),  # not even root may
        (["--report", "a", "--export", "a"], "the same file"),
        (["--action", "\udcff", "--json"], "not valid UTF-8"),
    ],
)
def test_wrong_flags(tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in audit(tmp_path, [GOOD], [], *flags, status=2).stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("shape", ["lines", "array", "indented"])
def test_files_as_other_tools_save_them(shape, encoding):
    records = Log().add(3).records
    text = {
        "lines": "\r\n\r\n".join(map(json.dumps, records)),
        "array": json.dumps(records),
        "indented": "\n".join(json.dumps(page, indent=2) for page in records),
    }[shape]
    found = json.loads(invoke("audit", "-", "--json", input=text.encode(encoding)).stdout)
    assert (found["records"]["ranked"], found["warnings"]) == (3, [])


def test_only_audit_needs_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    monkeypatch.delitem(sys.modules, "stream_ranker.audit.database", raising=False)
    assert "pip install 'stream-ranker[audit]'" in audit(tmp_path, [GOOD], [], status=1).stderr
    assert "a1" in invoke("explain", "good", tmp_path / "r.jsonl").stdout
