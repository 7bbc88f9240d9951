"""The market topic carries each partition's part to every worker, whatever happens to it."""

import pytest

from stream_ranker.engine import Engine, Impression, Item, Policy, Steering
from stream_ranker.worker.state import market
from tests.kafka.feeds import Feeds, Part, turn_until
from tests.kafka.process import wait_for


@pytest.fixture
def pair(stack):
    stack.partitions = 2
    with (
        Feeds(stack, "one", {0: Part(a=b"1", b=b"2")}) as one,
        Feeds(stack, "two", {1: Part(a=b"3")}) as two,
    ):
        agree([one, two], {(0, b"a"): b"1", (0, b"b"): b"2", (1, b"a"): b"3"})
        yield one, two


def agree(feeds, records):
    turn_until(feeds, lambda: all(each.heard.records == records for each in feeds), records)


def parts_written(stack):
    return [r.key() for r in stack.read(stack.market) if not r.key().startswith(b"worker/")]


def test_only_what_changed_is_sent(stack, pair):
    one, two = pair
    before = parts_written(stack)
    one.change(0, b"b", b"4")
    agree(pair, {(0, b"a"): b"1", (0, b"b"): b"4", (1, b"a"): b"3"})
    assert parts_written(stack) == [*before, b"0/b"]
    assert two.metric("market_alone") == two.metric("feature_off", feature="market") == 0


@pytest.mark.parametrize(
    ("records", "sent"),
    [
        ({"a": b"1", "b": b"2"}, [b"0/b"]),
        ({"a": b"1", "b": b"2", "c": b"3", "other/a": b"4"}, [b"0/b", b"0/c", b"0/other/a"]),
        ({"a": b"1", "b": b"9"}, [b"0/a", b"0/b"]),
        ({"b": b"2", "a": b"1"}, [b"0/b", b"0/a"]),
        ({"a": b"1"}, [b"0/a", b"0/b"]),
    ],
)
def test_a_new_owner_repeats_no_beginning_that_the_topic_has(stack, pair, records, sent):
    one, two = pair
    before = parts_written(stack)
    del one.parts[0]
    two.parts[0] = Part(**records)
    turn_until(pair, lambda: len(parts_written(stack)) >= len(before) + len(sent), "the part")
    agree(pair, {(0, key.encode()): value for key, value in records.items()} | {(1, b"a"): b"3"})
    assert parts_written(stack) == before + sent


def test_a_new_owner_hears_again_what_its_steering_has_forgotten(pair):
    one, two = pair
    two.heard.records, two.heard.forgettings = {}, 1
    two.parts[0] = one.parts.pop(0)
    agree(pair, {(0, b"a"): b"1", (0, b"b"): b"2", (1, b"a"): b"3"})


def test_a_part_larger_than_the_producers_queue_is_sent_whole(stack, monkeypatch):
    usual, small = market.properties.acknowledged, {"queue.buffering.max.messages": 10}
    monkeypatch.setattr(market.properties, "acknowledged", lambda *given: usual(*given) | small)
    stack.partitions, part = 1, Part(**{f"key {number}": b"1" for number in range(200)})
    with Feeds(stack, "one", {0: part}) as one:
        agree([one], {(0, key): value for key, value in part.records.items()})
        assert one.metric("market_records_total", result="failed") == 0


def test_a_part_that_moves_is_counted_once_and_a_late_word_of_its_old_owner_does_not_stand(
    stack, pair
):
    one, two = pair
    del one.parts[0]
    two.parts[0] = Part(a=b"5")
    moved = {(0, b"a"): b"5", (1, b"a"): b"3"}
    agree(pair, moved)

    stack.produce(stack.market, [(b"0/b", b"late")], headers=[("owner", b"one")])
    turn_until(pair, lambda: parts_written(stack)[-3:] == [b"0/b", b"0/a", b"0/b"], "the mending")
    agree(pair, moved)


def test_a_part_that_no_longer_exists_and_strangers_records_are_passed_over(stack, pair):
    one, _ = pair
    junk = [(b"7/a", b"gone"), (b"1/x", b"unreadable"), (b"?", b"?"), (b"worker/x", b"\xff")]
    stack.produce(stack.market, junk)
    turn_until(pair, lambda: one.metric("market_records_total", result="unreadable") >= 2, "junk")

    def deleted():
        return {r.key(): r.value() for r in stack.read(stack.market)}[b"7/a"] is None

    turn_until(pair, deleted, "the part to be deleted")
    agree(pair, {(0, b"a"): b"1", (0, b"b"): b"2", (1, b"a"): b"3"})


def test_a_silent_workers_part_ages_and_is_dropped_until_it_is_heard_again(
    stack, pair, monkeypatch
):
    one, two = pair
    two.market.close()
    turn_until([one], lambda: one.metric("market_age_seconds") > 1.5, "the age to grow")
    assert one.heard.records[1, b"a"] == b"3"
    monkeypatch.setattr(market, "_STALE_SECONDS", 1.5)
    agree([one], {(0, b"a"): b"1", (0, b"b"): b"2"})
    monkeypatch.undo()
    with Feeds(stack, "three", {1: Part(c=b"6")}) as three:
        agree([one, three], {(0, b"a"): b"1", (0, b"b"): b"2", (1, b"c"): b"6"})


def test_a_newcomer_has_every_part_before_it_serves_though_the_topic_never_falls_silent(
    stack, pair, monkeypatch
):
    # Heartbeats then keep every fetch from coming back empty, which alone reports the end.
    monkeypatch.setattr(market, "_QUIET_SECONDS", 600)
    monkeypatch.setattr(market, "_TAKE_SECONDS", 0)
    monkeypatch.setitem(market.properties.FEED, "fetch.wait.max.ms", 5_000)
    with Feeds(stack, "three") as three:

        def is_digested():
            three.market.digest(three.heard, three.partitions)
            return not three.market.catching_up

        wait_for(is_digested, "the topic to be read")
        assert three.heard.records == pair[0].heard.records


def test_a_topic_that_is_made_again_is_filled_again(stack, pair):
    one, _ = pair
    stack.admin.delete_topics([stack.market])[stack.market].result()
    one.change(0, b"a", b"7")
    agree(pair, {(0, b"a"): b"7", (0, b"b"): b"2", (1, b"a"): b"3"})
    turn_until(pair, lambda: {b"0/a", b"0/b", b"1/a"} <= set(parts_written(stack)), "every part")


def test_a_worker_that_does_not_hear_itself_steers_alone_and_says_so(pair, monkeypatch, caplog):
    one, _ = pair
    monkeypatch.setattr(one.market, "_take", lambda record: None)  # as if nothing arrived
    monkeypatch.setattr(market, "_ALONE_SECONDS", 1.0)
    agree([one], {})
    assert one.metric("market_alone") == 1 and "steers alone" in caplog.text
    monkeypatch.undo()
    agree(pair, {(0, b"a"): b"1", (0, b"b"): b"2", (1, b"a"): b"3"})
    assert one.metric("market_alone") == 0


def test_a_start_does_not_wait_for_the_news_of_a_feed_that_is_off(pair):
    one, two = pair
    two.change(1, b"a", b"4")
    wait_for(lambda: one.market.catching_up, "news that the loop has not taken")
    one.market.close()
    one.market.off = True
    wait_for(lambda: not one.market.catching_up, "the start to go on", timeout=10)


def test_a_users_own_topic_of_that_name_is_left_alone(stack):
    with Feeds(stack, "one", {0: Part(a=b"1")}, rankings_topic=stack.market) as one:
        turn_until([one], lambda: one.metric("feature_off", feature="market"), "it to be off")
    assert stack.market not in stack.admin.list_topics().topics


def test_what_one_workers_engine_owes_steers_anothers(stack):
    def impression(*sellers):
        items = [
            Item(f"{name}-{n}", score, provider=name) for name, score in sellers for n in (0, 1)
        ]
        return Impression("q", "i", candidates=items)

    def firsts_of_small(engine):
        """Of pages on which both sellers deserve the same. It leaves no trace in the ledgers."""
        pages = [engine.rank(impression(("large", 0.5), ("small", 0.5))).ranking for _ in range(10)]
        engine.rollback()
        return sum(page[0].startswith("small") for page in pages)

    stack.partitions = 2
    with Feeds(stack, "one") as one, Feeds(stack, "two") as two:
        for part, feeds in enumerate((one, two)):
            feeds.heard = Steering()
            policy = Policy(depth=1, min_ndcg=1.0)
            feeds.parts[part] = Engine(
                policy, provider_fairness="meritocratic", steering=feeds.heard
            )
            feeds.parts[part].join(part)
        turn_until((one, two), lambda: one.metric("market_records_total", result="sent"), "a start")
        assert firsts_of_small(two.parts[1]) <= 6
        for _ in range(100):  # the floor allows no repayment here
            one.parts[0].rank(impression(("large", 0.9), ("small", 0.8)))
        one.market.publish(0, one.parts[0].seal().market)
        turn_until((one, two), lambda: firsts_of_small(two.parts[1]) == 10, "the debt to steer")
