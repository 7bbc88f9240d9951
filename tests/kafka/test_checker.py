"""The checker can fail: on workers that are broken on purpose, and on doctored evidence."""

import copy

import pytest

from tests.kafka.checker import Violation, check, verify
from tests.kafka.evidence import caught_up, settle
from tests.kafka.steps import scribble_on_state, transaction, wait_metric
from tests.kafka.traffic import Traffic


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
