"""What a valid file means: its direction and scale, missing scores, providers and weights."""

import json
import math
import shlex

import pytest

from stream_ranker.engine import Policy, choose_goal, decode_update, revise
from stream_ranker.files import FileError
from tests.files.support import contents, refusal, scores, sent


def table(*queries, header=""):
    rows = (f"q{q}\ti{i}\t{s}\n" for q, column in enumerate(queries) for i, s in enumerate(column))
    return header.replace(",", "\t") + "\n" + "".join(rows)


def warnings(content, transform=None, **options):
    return contents(content, Policy(score_transform=transform), **options).warnings


def relevance(content, transform, **options):
    policy = Policy(score_transform=transform)
    [candidates] = contents(content, policy, **options).queries.values()
    return choose_goal(candidates, policy).relevance.tolist()


@pytest.mark.parametrize(
    ("queries", "transform", "words"),
    [
        ([[1, 2, 3], [1, 2], [1]], None, "count from 1 to n in each query"),
        ([[2, 3, 1], [4, 1, 3, 2]], "minmax", "--score-transform reverse"),
        ([[0, 1, 2, 3, 4]], None, "--score-transform reverse"),
        ([[0.1, 0.4, 0.4, 1.2], [0.3, 0.5, 0.6, 0.9]], None, "rise down the file"),
        ([[9.5, 7, 6, 3, 1]], "reverse", "if higher is better"),
        ([[-1, -2], [3, -1]], "clip", "clip left nothing of the scores"),
        ([[0, -2]], "clip", "in 1 of 1 queries, such as 'q0'"),
        ([[25.1, 18, 12]], "sigmoid", "sigmoid made every score 1"),
        ([[2.4, -1e9, 0.7]], "minmax", "the score -1e+09 is so far"),
        ([[0.2, 3.4e38, 0.7]], "reverse", "the score 3.4e+38 is so far"),
    ],
)
def test_scores_that_may_be_misread_get_a_warning(queries, transform, words):
    [warning] = warnings(table(*queries), transform)
    assert words in warning


@pytest.mark.parametrize(
    ("queries", "transform"),
    [
        ([[1, 2, 3, 4, 5]], "reverse"),
        ([[5, 4, 3, 2, 1], [3, 2, 1]], None),
        ([[1, 2]], None),
        ([[1, 2, 3], [0.9, 0.1]], None),
        ([[0, 0, 0, 1, 1, 2, 2, 3, 3]] * 9, None),
        ([[1, 1, 1], [0, 0]], "clip"),
        ([[2, -1, 0]], "clip"),
        ([[-1, -2, -3]], "minmax"),
        ([[100_000, 0, 2, 1]], "minmax"),
        ([[2.4, "-inf", 0.7]], "minmax"),
    ],
)
def test_ordinary_scores_get_none(queries, transform):
    assert warnings(table(*queries), transform) == []


@pytest.mark.parametrize("name", ["distance", "_distance", "cosineDistance", "Rank", "L2 dist"])
def test_the_advice_for_distances_leads_to_the_right_plan(name):
    content = table([0.5, 0, 2], header=f"query,id,{name}")
    flags = shlex.split(refusal(content).rpartition(" give ")[2])
    assert flags == ["--score-column", name, "--score-transform", "reverse"]
    assert relevance(content, "reverse", columns={"score": name}) == [0.75, 1, 0]
    assert warnings(content, "reverse", columns={"score": name}) == []
    assert "--score-transform reverse" in warnings(content, columns={"score": name})[0]


def test_clip_is_not_advised_where_it_would_leave_nothing():
    assert "clip" not in refusal(table([-1, -2]))
    assert "clip" in refusal(table([1, -2]))


@pytest.mark.parametrize("transform", ["none", "sigmoid", "softmax", "minmax", "clip", "reverse"])
@pytest.mark.parametrize("mask", ["-inf", "-Infinity", "\u2212∞"])
def test_a_masked_item_has_no_relevance_and_leaves_the_scale_alone(mask, transform):
    masked = table([mask, 2.4, 0.7, 1.1])
    assert relevance(masked, transform) == [0, *relevance(table([2.4, 0.7, 1.1]), transform)]


def test_a_mask_reaches_the_worker():
    for content in (table(["-inf", 1]), '{"q0": {"i0": -Infinity, "i1": 1}}'):
        [message] = sent(content)
        held = revise(None, decode_update(json.dumps(message).encode()))
        assert held.score_vector().tolist() == [-math.inf, 1]


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"query,docid,rating\nk,a,3\nk,b,{gap}\nk,c,1\nt,,{gap}\n"
            for gap in ("", "NaN", "NA", "#N/A", "null", "\\N")
        ),
        '{"k": {"a": 3, "b": null, "c": 1}, "t": {"x": NaN}}',
        '{"qid": "k", "docs": [{"id": "a", "rel": 3}, {"id": "b"}, {"id": "c", "rel": 1}]}\n'
        '{"qid": "t", "docs": [{"id": "x"}]}',
    ],
)
def test_what_has_no_score_is_refused_or_skipped_on_request(content):
    assert "--skip-unscored" in refusal(content)
    found = contents(content, skip_unscored=True)
    assert scores(found.queries) == {"k": {"a": 3, "c": 1}}
    assert found.warnings == ["--skip-unscored left out 2 without a score"]


def test_skipping_also_holds_where_a_missing_score_could_be_a_zero():
    content = '{"queryId": "k", "items": [{"id": "a", "score": 3}, {"id": "b"}]}'
    assert scores(contents(content, skip_unscored=True).queries) == {"k": {"a": 3}}


def test_skipping_hides_no_other_fault():
    for rows, words in (
        ("q,a,\nq,b,high\n", "line 3: .*'high'"),
        ("q,a,\n", "nothing has a score"),
    ):
        with pytest.raises(FileError, match=words):
            contents("query,item,score\n" + rows, skip_unscored=True)


def test_ids_that_became_numbers_are_kept_and_called_out():
    found = contents("qid,sku,score\n17.0,501.0,1\n17.0,6.4E+17,1\n")
    assert scores(found.queries) == {"17.0": {"501.0": 1, "6.4E+17": 1}}
    query, item, rounded = found.warnings
    assert all(words in query for words in ("'qid'", "'17.0'", "pandas"))
    assert "the column 'sku' has item ids such as '501.0'" in item
    assert "A spreadsheet rounds" in rounded
    assert warnings("q,1.0,1\nq,1.1,1\nr,v2.0,1\n") == []


def test_providers_travel():
    content = "query,item,score,provider,Brand\nq,a,1,007,x\nq,b,1,,y\nq,c,1\n"
    providers = [item.get("provider") for item in sent(content)[0]["items"]]
    assert providers == ["007", None, None]
    assert sent(content, columns={"provider": "brand"})[0]["items"][1]["provider"] == "y"


@pytest.mark.parametrize(
    ("content", "weights", "words"),
    [
        ("query,item,score\nq,a,1\n", {}, None),
        (
            "qid;id;rel;frequency\nq;a;1;0,5\nq;b;1;\nr;a;1;1.200\nr;b;1;1200",
            {"q": 0.5, "r": 1200},
            None,
        ),
        ('{"qid": 7, "frequency": 1e-5, "documents": [{"id": 1, "rel": 1}]}', {"7": 1e-5}, None),
        ('{"query_id": "q", "Frequency": 2, "items": {"a": 1}}', {"q": 2}, None),
        ("qid,id,rel,freq\nq,a,1,2\nr,a,1,\ns,a,1,4", {"q": 2, "r": 3, "s": 4}, "1 of 3 queries"),
        ("qid,id,rel,frequency\nq,a,1,2\nq,b,1,3\nr,a,1,1", {}, "frequency 2.0 and 3.0"),
        ("qid,id,rel,frequency\nq,a,1,daily", {}, "frequency 'daily'"),
        ("qid,id,rel,frequency\nq,a,1,-1", {}, "not one number from 0"),
        ("qid,id,rel,frequency\nq,a,1,0", {}, "every frequency is 0"),
    ],
)
def test_frequencies_become_weights(content, weights, words):
    found = contents(content)
    assert found.weights == weights
    assert [words in warning for warning in found.warnings] == [True] * bool(words)
