"""The promises of the worker, judged from the topics alone.

answers    Each impression has one ranking, unless it has one dead letter.
sequence   Each query's sequence has no gap or repeat, and starts again only if it was forgotten.
ledger     The stored ledger is the sum over those rankings, for absent items too.
request    Each answer has the items, pins, size and status that its request asked for, and obeys
           the cap, the page floor and the pause of the rules that its header names.
providers  The provider ledgers add up to the sum over all rankings, and an erased provider's
           holds nothing from before.

The last two need a `Setup`. Exposure is taken to be DCG unless a policy lists weights. A query
that changes must send rising versions, by which the checker tells what a ranking had to choose
from. A query that is erased must have stored relevance, and no update under way at that time.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import accumulate

from tests.kafka.evidence import gather, settle
from tests.kafka.history import Answer, History

ABSENT_ITEMS = 1000  # that a ledger keeps, as docs/ledger.md says


@dataclass(frozen=True)
class Setup:
    """The workers' settings, which the topics do not tell."""

    depth: int | None = None
    providers: str = "off"
    query_ttl: str | None = None

    @property
    def flags(self):
        ttl = [f"--query-ttl={self.query_ttl}"] if self.query_ttl else []
        return [f"--depth={self.depth or 'all'}", f"--provider-fairness={self.providers}", *ttl]


class Violation(AssertionError):
    def __init__(self, findings):
        self.promises = {promise for promise, _ in findings}
        lines = [f"{promise}: {detail}" for promise, detail in findings[:10]]
        super().__init__("\n".join([f"{len(findings)} violations", *lines]))


def check(stack, dead_letters=0, unknown=0, setup=None):
    """Wait for the workers, verify the promises, and return the evidence.

    The counts are how many such outcomes the scenario expects; `unknown=None` allows any.
    """
    settle(stack)
    evidence = gather(stack)
    verify(evidence, setup)
    refused = len(evidence.dead_letters)
    assert refused == dead_letters, f"{refused} dead letters, not {dead_letters}"
    erased = {name for _, kind, name in evidence.erasures if kind == "query"}
    unranked = sum(
        r.status == "unknown_query" and r.query_id not in erased for r in evidence.rankings
    )
    assert unknown in (None, unranked), f"{unranked} unknown queries, not {unknown}"
    return evidence


def verify(evidence, setup=None):
    """Raise Violation unless all promises hold."""
    findings = [("answers", detail) for detail in _answers(evidence)]
    expiring, ended = bool(setup and setup.query_ttl), 0
    sums = ProviderSums(setup, _erased_providers(evidence))
    for query, history, answers in by_query(evidence, setup):
        stored, lives = evidence.state.get(query), defaultdict(list)
        for answer in answers:
            if setup:
                name = answer.ranking.impression_id
                findings += [("request", f"{name} {detail}") for detail in answer.faults()]
            if answer.ranking.status == "ranked":
                lives[history.life_of(answer.ranking)].append(answer)
                sums.add(answer)
        latest = lives.pop(len(history.deletions), [])
        earlier = list(lives.values())
        if evidence.forgotten and (expiring or history.items is None):
            *forgotten, latest = _split_where_forgotten(latest, stored)
            earlier, ended = earlier + forgotten, ended + len(forgotten)
        for life in [*earlier, latest]:
            findings += [("sequence", f"{query!r} {detail}") for detail in _sequence(life)]
        if stored or latest or not (expiring and evidence.forgotten):
            findings += [("ledger", f"{query!r} {d}") for d in _ledger(stored, history, latest)]
    # Relevance may also expire without ever having been ranked.
    if ended > evidence.forgotten or (ended < evidence.forgotten and not expiring):
        findings.append(("sequence", f"{ended} ledgers ended, {evidence.forgotten} were forgotten"))
    if setup:
        findings += [("providers", detail) for detail in sums.faults(evidence.providers)]
    if findings:
        raise Violation(findings)


def by_query(evidence, setup=None):
    """Yield each query with its history, and its answers in the order of the rankings topic."""
    rankings, depth = defaultdict(list), setup and setup.depth
    erased = _erased_providers(evidence)
    for ranking in evidence.rankings:
        rankings[ranking.query_id].append(ranking)
    for query in sorted({*rankings, *evidence.updates, *evidence.state}):
        history = History(evidence.updates.get(query, []))
        answers = []
        for ranking in rankings[query]:
            request = evidence.requests.get((ranking.impression_id, query), {})
            names = frozenset(name for name, times in erased.items() if times[0] <= ranking.time_ms)
            rules = evidence.rules[ranking.rules]
            answers.append(Answer(ranking, request, history, depth, rules, names))
        yield query, history, answers


def _erased_providers(evidence):
    """When each was to be erased, in order."""
    times = defaultdict(list)
    for time_ms, kind, name in evidence.erasures:
        if kind == "provider":
            times[name].append(time_ms)
    return times


def exposure_of(rankings):
    """Return each item's exposure, summed over these rankings of plain impressions."""
    total = Counter()
    for page, times in Counter(ranking.ranking for ranking in rankings).items():
        for rank, item in enumerate(page, 1):
            total[item] += times / math.log2(rank + 1)
    return total


class ProviderSums:
    """What each provider got and deserved."""

    def __init__(self, setup, erased):
        self.fairness, self.erased = setup.providers if setup else "off", erased
        self.delivered, self.targets, self.since_erased = Counter(), Counter(), Counter()
        # How far a target may be off, because the topics do not say which items counted.
        self.doubt = Counter()

    def add(self, answer):
        if self.fairness == "off":
            return
        offered, booked = answer.offered, answer.booked
        if not any(providers := {item.provider for item in offered.values()}):
            return
        for item, exposure in booked:
            if item in offered:  # or it is a fault of the request
                name = offered[item].provider
                self.delivered[name] += exposure
                if name in self.erased and answer.ranking.time_ms >= self.erased[name][-1]:
                    self.since_erased[name] += exposure
        page = sum(exposure for _, exposure in booked)
        if self.fairness == "demographic":
            self.targets.update(dict.fromkeys(providers, page / len(providers)))
        else:
            self.targets.update(answer.provider_targets())
        if not answer.knows_providers or self._gives_way_on_a_tie(answer):
            self.doubt.update(dict.fromkeys({*providers, ""}, page))

    def _gives_way_on_a_tie(self, answer):
        if self.fairness == "demographic" or answer.cap == math.inf or not answer.allowed()[1]:
            return False
        return len({item.score for item in answer.offered.values()}) < len(answer.offered)

    def faults(self, stored):
        # An erased provider's exposure goes to the unnamed row, and its items to no provider.
        pooled = {None, "", *self.erased} if self.erased else set()
        for names in [pooled, *({name} for name in {*stored, *self.delivered} - pooled)]:
            label = " and ".join(sorted(map(repr, names)))
            target, delivered = (sum(stored.get(n, (0, 0))[at] for n in names) for at in (0, 1))
            got, deserved, doubt = (
                sum(sums[name] for name in names)
                for sums in (self.delivered, self.targets, self.doubt)
            )
            if not _close(delivered, got):
                yield f"{label} is stored with {delivered}, and got {got}"
            if abs(target - deserved) > doubt and not _close(target, deserved):
                yield f"{label} has the target {target}, not {deserved}"
        for name in self.erased:
            if name in stored and stored[name][1] > self.since_erased[name] + 1e-6:
                yield f"{name!r} was erased, and keeps {stored[name][1]}"
        if not _close(targets := sum(t for t, _ in stored.values()), self.delivered.total()):
            yield f"the targets add up to {targets}, and the pages to {self.delivered.total()}"


def _answers(evidence):
    asked = Counter(evidence.impressions)
    answered = Counter((r.impression_id, r.query_id) for r in evidence.rankings)
    for impression in (asked - answered) + (answered - asked):
        yield f"{impression} was sent {asked[impression]} and ranked {answered[impression]} times"
    for place, count in Counter(evidence.dead_letters).items():
        if count > 1:
            yield f"{place} has {count} dead letters"


def _split_where_forgotten(answers, stored):
    """The last part is the ledger that should be stored, and may be empty."""
    lives = []
    for answer in answers:
        if not lives or answer.ranking.sequence == 0:
            lives.append([])
        lives[-1].append(answer)
    return lives if lives and stored and stored.sequence else [*lives, []]


def _sequence(answers):
    for expected, found in enumerate(sorted(answer.ranking.sequence or 0 for answer in answers)):
        if found != expected:
            yield f"repeats {found}" if found < expected else f"skips {expected}"
            return


def _ledger(stored, history, answers):
    is_due = history.items is not None or bool(answers and not history.deletions)
    if stored is None or not is_due:
        if stored or is_due:
            yield "should not be stored" if stored else "is not stored"
        return
    found = (stored.version, stored.sequence, sorted(stored.delivered))
    expected = (history.version, len(answers), sorted(history.items or ()))
    if found != expected:
        yield f"stores (version, sequence, items) {found}, not {expected}"
        return
    given = defaultdict(list)
    for answer in answers:
        for item, exposure in answer.booked:
            given[item].append(exposure)
    if stored.exposure is not None:
        if not _close(stored.exposure, total := sum(map(sum, given.values()))):
            yield f"stores {stored.exposure} in all, and gave {total}"
        # Each page plans what it delivers, so the rows that are left are off by those dropped.
        if abs(stored.owed) > stored.written_off + 1e-6:
            yield f"owes {stored.owed} on balance, and has written off only {stored.written_off}"
    rows = stored.delivered | stored.absent
    if stored.written_off:
        yield from _trimmed(rows, given, answers)
        return
    for item in rows.keys() | given.keys():
        if not _close(rows.get(item, 0.0), sum(given[item])):
            yield f"stores {rows.get(item)} for {item!r}, which got {sum(given[item])}"


def _trimmed(rows, given, answers):
    """A row that was dropped starts again, so it holds the sum from some impression on."""
    offered = [answer.offered.keys() for answer in answers] or [set()]
    if len(set().union(*offered)) <= ABSENT_ITEMS:
        yield "has written exposure off, though all its items fit"
    if len(rows) > ABSENT_ITEMS + 2 * max(map(len, offered)):
        yield f"keeps {len(rows)} rows"
    if lost := offered[-1] - rows.keys():
        yield f"has dropped {sorted(lost)} of its latest request"
    for item, delivered in rows.items():
        if not any(_close(delivered, since) for since in accumulate(given[item][::-1], initial=0)):
            yield f"stores {delivered} for {item!r}, which got {given[item]}"


def _close(one, other):
    return math.isclose(one, other, abs_tol=1e-6)
