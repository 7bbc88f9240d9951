"""The checker can fail: on workers that are broken on purpose, and on doctored evidence."""

import copy

import pytest

from tests.kafka.checker import Setup, Violation, check, verify
from tests.kafka.commands import invoke
from tests.kafka.evidence import caught_up, settle
from tests.kafka.harness import Stack
from tests.kafka.steps import scribble_on_state, transaction, wait_metric
from tests.kafka.traffic import SearchTraffic, Traffic


def test_catches_offsets_committed_outside_the_transaction(stack, traps):
    broken = stack.start("--static-membership", name="a", **traps.launch("offsets-outside"))
    traffic = Traffic(stack, updates=0).load()
    settle(stack)
    traps.arm("committed", "kill")
    traffic.send(200)
    broken.wait_exit()
    stack.start("--static-membership", name="a")

    with pytest.raises(Violation, match="sent 1 and ranked 2 times") as caught:
        check(stack)
    assert "answers" in caught.value.promises


@pytest.mark.parametrize("flaw", ["last-stable-offset", "none"])
def test_catches_a_restore_that_stops_at_an_open_transaction(stack, traps, flaw):
    first = stack.start()
    traffic = Traffic(stack, updates=0).load()
    settle(stack)
    with transaction(stack, commit=False) as dead_owner:
        scribble_on_state(stack, dead_owner)
        traffic.send(200)  # Their state is committed, but lies behind the open transaction.
        wait_metric(first, "impressions_total", 200)
        assert first.stop() == 0
        traffic.send(200)
        second = stack.start(ready=False, **traps.launch(flaw))
        if flaw == "none":
            wait_metric(second, "restored_records_total", len(traffic.queries))
            assert second.metric("restoring_partitions") == stack.partitions
        else:
            second.until(lambda: caught_up(stack, stack.impressions), "rankings from old state")

    if flaw == "none":
        check(stack)
    else:
        with pytest.raises(Violation, match="repeats 0") as caught:
            check(stack)
        assert caught.value.promises == {"sequence", "ledger"}


def test_catches_each_kind_of_damage(stack):
    stack.start()
    traffic = Traffic(stack, queries=1, updates=0).load()
    traffic.send(20)
    sound = check(stack)

    def broken_promises(damage):
        evidence = copy.deepcopy(sound)
        damage(evidence)
        with pytest.raises(Violation) as caught:
            verify(evidence)
        return caught.value.promises

    def reverse_a_page(evidence):
        evidence.rankings[3].ranking = evidence.rankings[3].ranking[::-1]

    assert broken_promises(lambda e: e.impressions.append(("lost", "query 0"))) == {"answers"}
    assert broken_promises(lambda e: e.impressions.pop()) == {"answers"}
    assert broken_promises(lambda e: e.dead_letters.extend(["t-0-0"] * 2)) == {"answers"}
    assert broken_promises(lambda e: setattr(e.rankings[-1], "sequence", 20)) == {"sequence"}
    assert broken_promises(lambda e: setattr(e.rankings[-1], "sequence", 18)) == {"sequence"}
    assert broken_promises(reverse_a_page) == {"ledger"}
    assert broken_promises(lambda e: e.state.clear()) == {"ledger"}
    unapplied = {"version": 99, "items": {"new": 1}}
    assert broken_promises(lambda e: e.updates["query 0"].append(unapplied)) == {"ledger"}


SETUP = Setup(depth=5, providers="demographic")


@pytest.fixture(scope="module")
def searches(bootstrap, tmp_path_factory):
    """Sound evidence of every request field, of trimming, of forgetting and of providers."""
    with Stack(bootstrap, tmp_path_factory.mktemp("searches")) as stack:
        stack.start(*SETUP.flags, "--ledger-bytes=50000", "--state-format=3")
        traffic = SearchTraffic(stack, queries=5, depth=5, tail=2000).load()
        stack.produce(stack.relevance, [traffic.update("churn")])  # so that it is not forgotten
        for _ in range(6):
            traffic.send(250)
            stack.produce(stack.impressions, [_asks("churn", f"last-{traffic.sent}")])
            settle(stack)
        traffic.send(20)
        stack.produce(stack.impressions, [_asks("fresh", "fresh-0"), _asks("fresh", "fresh-1")])
        evidence = check(stack, setup=SETUP)
    assert evidence.forgotten and evidence.state["churn"].written_off
    return evidence


def _asks(query, name):
    return query, {"impression_id": name, "candidates": {"a": 0.9, "b": 0.8}}


def ranking_with(evidence, field, status="ranked"):
    """A ranking of at least 8 ids, or 5 or none if it cannot be so long, and its request."""
    least = 0 if status == "expired" else 8 if field == "length" else 5
    for ranking in evidence.rankings:
        request = evidence.requests.get((ranking.impression_id, ranking.query_id), {})
        alone = request.keys() - {"query_id", "impression_id", "candidates"} <= {field}
        if (
            field in request
            and alone
            and ranking.status == status
            and len(ranking.ranking) >= least
        ):
            return ranking, request
    raise AssertionError(f"the traffic has no {status} request with {field}")


def rewrite(field, change, status="ranked"):
    def damage(evidence):
        ranking, request = ranking_with(evidence, field, status)
        ranking.ranking = tuple(change(ranking.ranking, request))

    return damage


def relabel(field, was, **changes):
    def damage(evidence):
        ranking, _ = ranking_with(evidence, field, was)
        for name, value in changes.items():
            setattr(ranking, name, value)

    return damage


def restate(query, name, change):
    def damage(evidence):
        stored = evidence.state[query]
        setattr(stored, name, change(getattr(stored, name)))

    return damage


def shift_providers(*changes):
    def damage(evidence):
        for name, (target, delivered) in zip(list(evidence.providers), changes, strict=False):
            before = evidence.providers[name]
            evidence.providers[name] = (before[0] + target, before[1] + delivered)

    return damage


def forget_uncounted(evidence):
    del evidence.state["fresh"]


def repeat_as_if_forgotten(evidence):
    next(r for r in evidence.rankings if r.impression_id == "fresh-1").sequence = 0


def one_more(rows):
    return {item: delivered + 0.001 for item, delivered in rows.items()}


DAMAGE = {
    "request: .* lists .'x'.": rewrite("candidates", lambda ids, _: ["x", *ids[1:]]),
    "request: .* leave out": rewrite("exclude", lambda ids, r: [r["exclude"][0], *ids[1:]]),
    "request: .* ids in": rewrite("candidates", lambda ids, _: [ids[1], *ids[1:]]),
    "request: .* at rank": rewrite("pinned", lambda ids, _: [*ids[1:], ids[0]]),
    "request: .* places, not": rewrite("policy", lambda ids, _: ids[:-1]),
    "request: .* lists 5 ids": rewrite("length", lambda ids, _: ids[:5]),
    "request: .* from rank 6": rewrite("length", lambda ids, _: ids[:5] + ids[:4:-1]),
    "request: .* from rank 1": rewrite("holdout", lambda ids, _: ids[::-1], "holdout"),
    "request: .* and lists items": rewrite("deadline_ms", lambda *_: ["item-1"], "expired"),
    "request: .* holdout with the sequence": relabel("holdout", "holdout", sequence=0),
    "request: .* status ranked": relabel("holdout", "holdout", status="ranked", sequence=0),
    "request: .* status expired": relabel("exclude", "ranked", status="expired"),
    "ledger: 'query 0' stores None": restate("query 0", "absent", lambda rows: {}),
    "ledger: 'query 0' stores .* which got": restate("query 0", "absent", one_more),
    "ledger: 'fresh' stores .* which got": restate("fresh", "absent", one_more),
    "ledger: .* in all": restate("churn", "exposure", lambda total: total - 1),
    "ledger: 'churn' stores .* which got": restate("churn", "absent", one_more),
    "ledger: .* written off only": restate("churn", "written_off", lambda _: 1e-9),
    "ledger: .* all its items fit": restate("fresh", "written_off", lambda _: 1.0),
    "ledger: .* latest request": restate("churn", "absent", lambda rows: {}),
    "ledger: .* keeps": restate("churn", "absent", lambda r: r | dict.fromkeys(range(999), 0)),
    "sequence: .* were forgotten": forget_uncounted,
    "sequence: .* ledgers ended": repeat_as_if_forgotten,
    "providers: .* and got": shift_providers((0, 0.01), (0, -0.01)),
    "providers: .* has the target": shift_providers((0.01, 0), (-0.01, 0)),
    "providers: the targets add up": shift_providers((0.01, 0)),
}


@pytest.mark.parametrize("finding", DAMAGE)
def test_catches_damage_to_requests_ledgers_and_providers(searches, finding):
    evidence = copy.copy(searches)
    evidence.rankings = list(map(copy.copy, searches.rankings))
    evidence.state = {query: copy.copy(stored) for query, stored in searches.state.items()}
    evidence.providers = dict(searches.providers)
    DAMAGE[finding](evidence)
    with pytest.raises(Violation, match=finding):
        verify(evidence, SETUP)


BY_MERIT = Setup(depth=3, providers="meritocratic")
LISTINGS = [
    {"id": f"{name}{number}", "score": best - number / 20, "provider": name}
    for name, best, count in [("a", 0.91, 6), ("b", 0.87, 2), ("c", 0.8, 1), ("junk", 0.49, 9)]
    for number in range(count)
]


@pytest.fixture(scope="module")
def steered(bootstrap, tmp_path_factory):
    """Sound evidence of many listings, of rules, of a pause and of erasures."""
    with Stack(bootstrap, folder := tmp_path_factory.mktemp("steered")) as stack:
        worker = stack.start(*BY_MERIT.flags)

        def serve(name, *command, until=lambda: True):
            if command:
                assert invoke(stack, *command).exit_code == 0
            worker.until(until, command)
            asked = [{"impression_id": f"{name}-{n}"} for n in range(30)]
            stack.produce(stack.impressions, [("q", each) for each in asked])
            settle(stack)

        stack.produce(stack.relevance, [("q", {"version": 1, "items": LISTINGS})])
        serve("free")
        (folder / "rules").write_text("[default]\nmax_per_provider = 1\nmin_page_ndcg = 0.94")
        serve(
            "ruled",
            "rules",
            "apply",
            folder / "rules",
            until=lambda: worker.metric("rules_version"),
        )
        invoke(stack, "pause")
        serve(
            "paused",
            "rules",
            "apply",
            folder / "rules",
            until=lambda: worker.metric("rules_version") == 2,
        )
        invoke(stack, "forget", "--provider", "c")
        serve("erased", "forget", "--query", "q")
        stack.produce(stack.relevance, [("q", {"version": 2, "items": LISTINGS})])
        serve("back")
        return check(stack, setup=BY_MERIT)


def answer(name, **changes):
    def damage(evidence):
        ranking = next(r for r in evidence.rankings if r.impression_id == name)
        for field, value in changes.items():
            setattr(ranking, field, value)

    return damage


def count_every_listing(evidence):
    """As if the junk that could not be shown had earned something."""
    for name, change in (("junk", 1), ("a", -1)):
        target, delivered = evidence.providers[name]
        evidence.providers[name] = (target + change, delivered)


STEERING_DAMAGE = {
    "request: .* over the cap of 1": answer("ruled-3", ranking=("a0", "a1", "b0")),
    "request: .* under its page's floor": answer("ruled-3", ranking=("junk0", "a0", "b0")),
    "request: free-3 has the status holdout": answer("free-3", status="holdout", sequence=None),
    "request: paused-3 has the status ranked": answer("paused-3", status="ranked", sequence=60),
    "request: paused-3 .* from rank 1": answer("paused-3", ranking=("a1", "b0", "c0")),
    "providers: 'junk' has the target": count_every_listing,
    "providers: 'c' was erased": lambda e: e.providers.update(c=e.providers.pop(None)),
    "ledger: 'q' stores .version, sequence, items. .2, 60": restate("q", "sequence", lambda _: 60),
}


@pytest.mark.parametrize("finding", STEERING_DAMAGE)
def test_catches_broken_rules_pauses_and_erasures(steered, finding):
    evidence = copy.deepcopy(steered)
    STEERING_DAMAGE[finding](evidence)
    with pytest.raises(Violation, match=finding):
        verify(evidence, BY_MERIT)
