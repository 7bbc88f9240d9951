"""Three workers on three brokers under overlapping faults, and then the checker."""

import contextlib
import random
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from tests.kafka.broker import PROMPT, cluster
from tests.kafka.checker import Setup, check
from tests.kafka.evidence import uncommitted
from tests.kafka.harness import Stack
from tests.kafka.network import Network
from tests.kafka.process import wait_for
from tests.kafka.steps import session
from tests.kafka.topics import end_offsets, scan
from tests.kafka.traffic import SearchTraffic
from tests.soak import replies
from tests.soak.faults import STALL_SECONDS, TRUCE_SECONDS, Seat, break_broker, mistreat_request
from tests.soak.people import PROFILES, Callers, Operator

SHARES = {"kills": 0.18, "freezes": 0.18, "broker failures": 0.09}  # the rest is the network's
SECONDS_A_FAULT = 0.95
# Short timeouts all round, so that a fault is over soon and more of them fit in.
QUICK_BROKERS = {
    "broker.session.timeout.ms": 3000,
    "broker.heartbeat.interval.ms": 500,
    "replica.lag.time.max.ms": 3000,
    "leader.imbalance.check.interval.seconds": 5,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.num.partitions": 6,
}
SETUP = Setup(depth=10, providers="meritocratic")
FORGETFUL = ["--ledger-ttl=20s", "--ledger-bytes=500000"]
QUICK_WORKERS = [
    "--kafka=transaction.timeout.ms=4000",
    "--kafka=socket.timeout.ms=2500",
    "--kafka=topic.metadata.refresh.interval.ms=2000",
]


def soak(options, folder, say):
    """Return a summary. Raises if a promise is broken, or a worker stalls or dies unasked."""
    started = time.monotonic()
    with contextlib.ExitStack() as running:
        brokers = running.enter_context(cluster(QUICK_BROKERS))
        bootstrap = ",".join(broker.bootstrap for broker in brokers.values())
        stack = running.enter_context(Stack(bootstrap, folder, partitions=12, client=PROMPT))
        stack.create_topics()
        stack.create_topic(reply_topic := f"{stack.group}-replies", 3)
        network = running.enter_context(Network(stack))
        flags = [*network.flags, *session(stack, options.protocol), *QUICK_WORKERS]
        flags += [*SETUP.flags, *FORGETFUL, "--record-details"]
        headers = {"kafka_replyTopic": reply_topic} if options.replies else None
        shape = {"depth": SETUP.depth, "tail": 50_000, "providers": 300, "updates": 0.005}
        shape["profiles"] = PROFILES
        traffic = SearchTraffic(stack, 1000, 20, options.seed, headers=headers, **shape).load()
        seats = [Seat(stack, name, [*flags, f"--reply-topics={reply_topic}"]) for name in "abc"]
        operator, callers = Operator(stack, options.seed), Callers(stack, options.seed + 1, shape)

        # The callers outlast the traffic, so that on a slow machine they see its backlog end.
        with callers.calling() if options.replies else contextlib.nullcontext():
            with traffic.flowing(options.rate, limit=10**9, producer=_Astray(stack)):
                for seat in seats:
                    seat.await_commit()
                with operator.working():
                    plans = _plans(options, stack, brokers, network, seats)
                    struck = _strike(plans, seats, options, say)
                for seat in seats:
                    seat.await_commit()
                _await_feeds(seats, operator.latest_version())
            backlog = _await_backlog(stack)

        evidence = check(stack, setup=SETUP)
        rankings = evidence.rankings
        bare = [r for r in rankings if r.status in ("ranked", "holdout") and r.details is None]
        assert not bare, f"{len(bare)} records have no details"
        renewed = [w.log_path for w in stack.workers if "replacing every Kafka client" in w.log()]
        assert not renewed, f"stall: only new clients helped {renewed}"
        aborted = _count(stack, stack.rankings, "read_uncommitted") - len(rankings)
        lines = [
            f"{sum(map(Counter.total, struck.values()))} of {options.faults} faults, "
            f"{options.protocol} protocol, seed {options.seed}",
            *_tables(struck),
            f"{traffic.sent:,} impressions, {traffic.version:,} relevance updates, "
            f"{_count(stack, stack.reroute):,} rerouted",
            f"{backlog:,} impressions were still waiting when the traffic stopped",
            f"{len(rankings):,} committed rankings, {aborted:,} aborted",
            _listed(Counter(ranking.status for ranking in rankings)),
            f"{evidence.forgotten:,} queries forgotten, {len(evidence.providers):,} providers",
            f"commands: {_listed(operator.done)}",
            f"rankings were made under {len({r.rules for r in rankings})} versions of the rules",
        ]
        if options.replies:
            lines.append(f"answers over HTTP: {_listed(callers.check(evidence))}")
            outcome = replies.compare(stack, reply_topic, rankings)
            lines.append(f"first replies against the record: {_listed(outcome)}")
            assert struck or outcome.keys() == {"equal"}, lines[-1]
    waits = sorted(wait for seat in seats for wait in seat.waits)
    lines.append(
        f"waits for a worker's next commit: median {waits[len(waits) // 2]:.1f} s, "
        f"longest {waits[-1]:.0f} s; {sum(wait > TRUCE_SECONDS for wait in waits)} of "
        f"{len(waits)} took over {TRUCE_SECONDS} s, and held new faults off"
    )
    return "\n".join([*lines, f"no violation and no stall, {time.monotonic() - started:.0f} s"])


def _await_feeds(seats, version):
    """Once the faults are over, every worker has the latest rules and hears the others."""

    def recovered(worker):
        in_market = not worker.metric("market_alone") and worker.metric("market_age_seconds") < 5
        return worker.metric("ready") and in_market and worker.metric("rules_version") == version

    for seat in seats:
        seat.worker.until(partial(recovered, seat.worker), "the feeds to recover")


def _await_backlog(stack):
    """Return its size. It may take any time, as long as no partition stands still."""
    topic = stack.impressions
    ends = {(topic, number): end for number, end in end_offsets(stack.admin, topic).items()}

    def all_move(before):
        now = uncommitted(stack, ends)
        return all(now[place] < count for place, count in before.items() if count) and now

    left = first = uncommitted(stack, ends)
    while any(left.values()):
        left = wait_for(partial(all_move, left), f"each of {left} to fall", STALL_SECONDS, 1)
    return sum(first.values())


def _plans(options, stack, brokers, network, seats):
    """Lists of (kind, fault). Each list is worked through beside the others."""
    chance = random.Random(options.seed)
    counts = {kind: round(share * options.faults) for kind, share in SHARES.items()}
    kinds = ["kills"] * counts["kills"] + ["freezes"] * counts["freezes"]
    plans = []
    for number, seat in enumerate(seats):
        ways = {"kills": [seat.kill] * 7 + [seat.kill_restoring], "freezes": [seat.freeze]}
        plans.append([(kind, chance.choice(ways[kind])) for kind in kinds[number :: len(seats)]])
        chance.shuffle(plans[-1])
    broken = ("broker failures", partial(break_broker, stack, brokers))
    plans.append([broken] * counts["broker failures"])
    mistreated = [("network", partial(mistreat_request, stack, network))]
    mistreated *= options.faults - sum(counts.values())
    return [*plans, *(mistreated[number::3] for number in range(3))]


def _strike(plans, seats, options, say):
    seconds = max(options.faults, 20) * SECONDS_A_FAULT
    struck, began, failed = defaultdict(Counter), time.monotonic(), threading.Event()
    counting, last_call = threading.Lock(), began + 60 * options.minutes

    def follow(number, plan):
        chance = random.Random(f"{options.seed} {number}")
        try:
            for step, (kind, fault) in enumerate(plan):
                due = began + seconds * (step + chance.random()) / len(plan)
                name = None
                while not name:
                    if failed.wait(due - time.monotonic()) or time.monotonic() > last_call:
                        return
                    if any(seat.needs_truce for seat in seats):
                        due = time.monotonic() + chance.random()
                    else:
                        name = fault(chance)
                with counting:
                    struck[kind][name] += 1
                    say(f"{time.monotonic() - began:5.1f} s  {kind}: {name}")
        except BaseException:
            failed.set()
            raise

    with ThreadPoolExecutor(len(plans)) as pool:
        try:
            list(pool.map(follow, range(len(plans)), plans))
            time.sleep(max(min(began + seconds, last_call) - time.monotonic(), 0))
        finally:
            failed.set()
    return struck


def _tables(struck):
    for kind, names in sorted(struck.items()):
        columns = [Counter(), Counter()] if kind == "network" else [names]
        for name, count in names.items() if kind == "network" else ():
            for column, word in zip(columns, name.split(), strict=True):
                column[word] += count
        yield f"  {names.total()} {kind}: " + "; ".join(map(_listed, columns))


def _listed(counts):
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common())


def _count(stack, topic, isolation="read_committed"):
    return sum(1 for _ in scan(stack.config, topic, isolation))


class _Astray:
    """A producer that hashes one record in eight as librdkafka does, so that it is rerouted."""

    def __init__(self, stack):
        self._producers = [stack.producer({"partitioner": "consistent_random"}), stack.producer()]
        self._sent = 0

    def produce(self, *record, **options):
        self._sent += 1
        self._producers[self._sent % 8 > 0].produce(*record, **options)

    def flush(self, seconds):
        return sum(producer.flush(seconds) for producer in self._producers)
