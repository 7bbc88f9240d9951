"""Telling a connection that is refused from one that is only down."""

import re
import time
from collections.abc import Callable
from typing import NamedTuple

from confluent_kafka import KafkaError

from stream_ranker.errors import WorkerError

# Once Kafka has answered, the settings were right, and a refusal has to last to be believed.
_LASTING_SECONDS, _LASTING_TIMES = 10.0, 3
# A refused token may only be stale, with its renewal under way. librdkafka tries a provider five
# times without a word, which takes up to 150 s, and a callback may be as slow.
_RENEWAL_SECONDS = 180.0
# The longest pauses within a run of refusals. librdkafka reconnects every 2 s, asks for a token
# every 10 s, and may report an unchanged error only every 30 s, with a count.
_RECONNECT_SECONDS, _TOKEN_SECONDS, _REPEAT_SECONDS = 5.0, 15.0, 45.0
_MANY_SUPPRESSED = re.compile(r"([5-9]|\d\d) identical error")

_NO_TOKEN = re.compile(r"Failed to (acquire SASL OAUTHBEARER|retrieve OIDC) token|no token avail")
_PROVIDER_REFUSES = re.compile(r"Failed to retrieve OIDC token.*\((40[013])\)$", re.DOTALL)
# These have the code of wrong credentials too: a connection that breaks while signing in, and
# a re-authentication that the broker takes for out of turn.
_MISHAP = re.compile(r"Local: |not valid in current SASL state")
_BAD_CLIENT = re.compile(r"alert (bad certificate|certificate \w+|unknown ca|unsupported cert)")


class _Run(NamedTuple):
    """An unbroken run of refusals, from one broker or from the identity provider."""

    since: float
    last: float
    times: int
    advice: str
    patience: float


class Refusals:
    """What all clients have heard from the brokers. Any thread may report to it."""

    def __init__(self, uses_tokens: bool, clock: Callable[[], float] = time.monotonic) -> None:
        self.answered = False
        self.last_error = "no answer"
        self._uses_tokens = uses_tokens
        self._clock = clock
        self._runs: dict[str, _Run] = {}
        self._no_token_until, self._no_token = 0.0, ""

    def on_error(self, error: KafkaError) -> None:
        text = error.str()
        if error.code() == KafkaError._ALL_BROKERS_DOWN or _NO_TOKEN.search(text):
            return  # the cause comes by itself, or in the log
        self.last_error = text
        if advice := _advice(error.code(), text):
            pause = _REPEAT_SECONDS if _MANY_SUPPRESSED.search(text) else _RECONNECT_SECONDS
            stale = self._uses_tokens and error.code() == KafkaError._AUTHENTICATION
            patience = _RENEWAL_SECONDS if stale else _LASTING_SECONDS
            self._refused(text.partition(": ")[0], f"{advice} ({text})", pause, patience)

    def on_log(self, text: str) -> None:
        """Only the log has the identity provider's status, and a broker's hanging up."""
        text = re.sub(r"^.*?\[thrd:\S*\]: ", "", text)
        self.last_error = text
        if _PROVIDER_REFUSES.search(text):
            advice = "the identity provider gives no token: check the client id, secret and scope"
            self._refused("provider", f"{advice} ({text})", _TOKEN_SECONDS, _LASTING_SECONDS)
        elif "OIDC" in text:
            self.no_token(text)

    def no_token(self, why: str) -> None:
        """While the source of tokens is down, brokers refuse the stale one: waiting helps."""
        self._no_token_until, self._no_token = self._clock() + 2 * _TOKEN_SECONDS, why
        self._runs.clear()

    def trouble(self) -> str:
        return self._no_token if self._clock() < self._no_token_until else self.last_error

    def raise_if_refused(self) -> None:
        for run in list(self._runs.values()):
            if self._clock() - run.last > _REPEAT_SECONDS:
                continue  # it has ended, and must not be blamed for a later outage
            lasting = run.last - run.since >= run.patience and run.times >= _LASTING_TIMES
            if lasting or not self.answered:
                raise WorkerError(run.advice)

    def _refused(self, by: str, advice: str, longest_pause: float, patience: float) -> None:
        if (now := self._clock()) < self._no_token_until:
            return
        if (run := self._runs.get(by)) and now - run.last < longest_pause:
            self._runs[by] = _Run(run.since, now, run.times + 1, advice, patience)
        else:
            self._runs[by] = _Run(now, now, 1, advice, patience)


def _advice(code: int, text: str) -> str | None:
    if code == KafkaError._AUTHENTICATION and not _MISHAP.search(text):
        return "authentication failed: check sasl.mechanism and the credentials"
    if "certificate verify failed" in text:
        return (
            "the broker's certificate is not trusted, has expired or is for another host: "
            "check ssl.ca.location, and the host names in --bootstrap-servers"
        )
    if _BAD_CLIENT.search(text):
        return (
            "the broker wants a client certificate that it trusts: "
            "check ssl.certificate.location and ssl.key.location"
        )
    return None
