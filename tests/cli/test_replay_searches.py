"""`replay` with the settings that concern searches: names, providers, rules and ledgers."""

import json
from collections import Counter
from random import Random

from click.testing import CliRunner

from stream_ranker.cli import main

SELLERS = {"a": "large", "b": "large", "c": "large", "d": "small"}


def replay(queries, *flags):
    items = [{"id": item, "score": 1, "provider": seller} for item, seller in SELLERS.items()]
    events = [{"type": "impression", "query_id": query, "candidates": items} for query in queries]
    done = CliRunner().invoke(main, ["replay", "-", "--depth=1", *flags], json.dumps(events))
    assert done.exit_code == 0, done.output
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_providers_share_the_pages_only_when_asked_to():
    def small_gets(*flags):
        return Counter(a["ranking"][0] for a in replay(["q"] * 200, *flags))["d"]

    assert abs(small_gets() - 50) <= 2
    assert abs(small_gets("--provider-fairness=demographic") - 100) <= 2


def test_ledgers_are_forgotten_by_bytes():
    queries = ["first", *map(str, range(1000)), "first"]
    assert replay(queries)[-1]["sequence"] == 1
    assert replay(queries, "--ledger-bytes=10000")[-1]["sequence"] == 0


def events(*requests, **fields):
    start = {"type": "impression", "query_id": "q"}
    return "".join(json.dumps(start | fields | request) + "\n" for request in requests)


def run(content, *flags):
    return CliRunner().invoke(main, ["replay", "-", *map(str, flags)], content)


def pages(result):
    return [json.loads(line)["ranking"] for line in result.stdout.splitlines()]


def test_each_kind_of_warning_is_printed_once_and_refuses_only_when_strict():
    odd = [{}, {"exlude": ["a"]}, {"exlude": ["b"]}, {"holdout": "A"}, {"policy": {"profile": "x"}}]
    content = events(*odd, candidates={"a": 1})
    result = run(content)
    assert (result.exit_code, pages(result)) == (0, [["a"]] * 5)
    places = [line.split(": ")[:2] for line in result.stderr.splitlines()]
    assert places == [["Warning", f"line {number}"] for number in (2, 4, 5)]
    strict = run(content, "--strict-fields")
    assert (strict.exit_code, pages(strict), len(strict.stderr.splitlines())) == (1, [["a"]], 4)


def test_a_missing_field_leads_to_the_flag_that_names_it():
    content = events({"candidates": [{"index": 2, "score": 0.1}, {"index": 0, "score": 0.9}]})
    refused = run(content)
    assert refused.exit_code == 1
    assert "index" in refused.stderr and "--field id=" in refused.stderr
    assert pages(run(content, "--field", "id=index", "--min-ndcg", 1)) == [["0", "2"]]


def test_the_rules_set_the_default_and_the_profiles(tmp_path):
    (path := tmp_path / "rules.toml").write_text(
        "[default]\ndepth = 2\nmax_per_provider = 1\n[profiles.app]\ndepth = 1"
    )
    items = [{"id": item, "score": 1, "provider": seller} for item, seller in SELLERS.items()]
    content = events(*[{}] * 6, {"policy": {"profile": "app"}}, candidates=items)
    *web, app = pages(run(content, "--depth", 4, "--rules", path))
    assert [sorted(map(SELLERS.get, page)) for page in web] == [["large", "small"]] * 6
    assert len(app) == 1
    path.write_text("[default]\ndepht = 2")
    assert "default.depht" in run(content, "--rules", path).stderr


def test_details_are_added_on_request_and_change_nothing_else():
    content = events({}, {"holdout": True}, candidates={"a": 0.2, "b": 0.9})
    plain, detailed = (run(content, *flags).stdout for flags in ([], ["--record-details"]))
    for line, record in zip(
        plain.splitlines(), map(json.loads, detailed.splitlines()), strict=True
    ):
        details = record.pop("details")
        assert record == json.loads(line)
        assert [details["ids"][at] for at in details["page"]] == record["ranking"]
        assert "time_ms" not in details


def test_a_refusal_inside_a_batch_keeps_its_place_and_its_line():
    result = run(events({}, {"candidates": {"a": -1}}, {}, candidates={"a": 1}))
    first, fault, last = result.output.splitlines()
    assert fault.startswith("line 2: ")
    assert [json.loads(line)["impression_id"] for line in (first, last)] == ["1", "3"]


def test_lines_and_an_indented_array_give_the_same_pages_over_many_batches():
    random, requests = Random(1), []
    for number in range(1_500):
        scores = {f"item {n:060}": random.random() for n in random.sample(range(9), 5)}
        update = {"type": "relevance", "items": scores}
        request = random.choice([update, {}, {"candidates": scores}, {"candidates": scores}])
        requests.append({"query_id": f"q{number % 7}", "impression_id": number} | request)
    lines = events(*requests)
    assert len(lines) > 1 << 18
    indented = json.dumps(list(map(json.loads, lines.splitlines())), indent=1)
    assert run(lines).stdout == run(indented).stdout != ""
