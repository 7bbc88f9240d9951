"""What other tools write, from `load` and from producers, through a worker on a real broker."""

from tests.kafka.process import wait_for


def test_other_spellings_are_understood_and_a_typo_gets_a_warning(stack):
    distances = "query,id,distance\nq,far,1.4\nq,masked,-inf\nq,near,0.1\nq,mid,0.5\n"
    flags = ("--score-column", "distance", "--score-transform", "reverse", "--min-ndcg", 1)
    assert stack.run("load", "-", *flags, input=distances).returncode == 0
    stack.start("--field", "id=sku")
    candidates = [{"sku": "a", "RELEVANCY": 0.1}, {"ID": "b", "RELEVANCY": 0.9}]
    event = {"specversion": "1.0", "data": {"impression_id": "event", "exclude": ["near"]}}
    impressions = [
        {"impressionId": "typo", "exlude": ["far"]},
        {"queryId": "q", "impressionId": "camel", "Exclude": ["far"], "user": 7},
        {"QUERY_ID": "q", "IMPRESSION_ID": "upper", "CANDIDATES": candidates, "HOLDOUT": True},
        event,
    ]
    stack.produce(stack.impressions, [("q", impression) for impression in impressions])
    rankings = {a["impression_id"]: a["ranking"] for a in stack.read_json(stack.rankings, 4)}
    assert rankings["camel"][0] == "near"
    assert sorted(rankings["camel"]) == ["masked", "mid", "near"]
    assert rankings["upper"] == ["a", "b"]  # the query's policy says that lower is better
    assert ("far" in rankings["typo"], "near" in rankings["event"]) == (True, False)
    typo, *others = (dict(found.headers() or ()) for found in stack.read(stack.rankings, 4))
    assert b"'exlude' is unknown: did you mean exclude?" in typo["stream_ranker_warning"]
    assert not any("stream_ranker_warning" in headers for headers in others)


def test_a_tombstone_with_a_structured_key_deletes(stack):
    key = '{"query_id": "q"}'
    stack.start()
    stack.produce(stack.relevance, [(key, {"query_id": "q", "items": {"a": 1}})])

    def status():
        count = len(stack.read(stack.rankings))
        stack.produce(stack.impressions, [("q", {})])
        return stack.read_json(stack.rankings, count + 1)[-1]["status"]

    wait_for(lambda: status() == "ranked", "the update")
    stack.produce(stack.relevance, [(key, None)])
    wait_for(lambda: status() == "unknown_query", "the deletion")
