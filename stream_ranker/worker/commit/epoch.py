"""One transactional producer, for as long as none of its requests can arrive late."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from stream_ranker import log
from stream_ranker.kafka.errors import error_of, raise_if_permanent

_CALL_SECONDS, _SLOW_SECONDS = 2.0, 5.0
_PATIENT_TURNS = 3
# The soonest that librdkafka sends a request again. Most wait for retry.backoff.ms less a fifth
# of jitter (rd_kafka_buf_retry), and a TxnOffsetCommit for a fixed 500 ms (rdkafka_txnmgr.c).
_BACKOFF_SHARE, _OFFSETS_RESEND_SECONDS = 0.8, 0.45
_NOT_A_MEMBER = (KafkaError.ILLEGAL_GENERATION, KafkaError.UNKNOWN_MEMBER_ID)
LEAST_BACKOFF_MS = 250  # or an ordinary commit would be in doubt


class Aborted(Exception):
    """The transaction failed. Memory must go back to what is committed, whatever that is."""


class Epoch:
    """Unless `in_doubt`, every EndTxn and TxnOffsetCommit so far was sent once, and answered.

    When a connection breaks, librdkafka resends a request without a word, and the first copy may
    still arrive. A broker cannot tell which transaction it was meant for (KAFKA-17754): a late
    EndTxn commits a part of the next one, and a late TxnOffsetCommit sets its offsets back. But
    a resend waits for a backoff, so a call that returned sooner has left no copy behind. After
    any other, only a new epoch makes the brokers refuse the copy.

    A late Produce needs no such care: it repeats sequence numbers that were acknowledged.
    Every step raises Aborted, after which only `abort` may be called.
    """

    def __init__(
        self, producer: Producer, timeout: float, backoff: float, beat: Callable[[], None]
    ) -> None:
        self.producer = producer
        self.in_doubt = False
        self._timeout, self._resend_seconds = timeout, _BACKOFF_SHARE * backoff
        self._beat = beat
        self._began = time.monotonic()
        self._open = self._all_written = False

    @property
    def overdue(self) -> bool:
        """The broker fences a transaction that outlives its timeout, just as it does a twin's."""
        return self._open and time.monotonic() - self._began > self._timeout

    def start(self, topic: str) -> None:
        """End whatever a predecessor of the same name left open, and shut out its requests."""
        # Without a connection, the search for the coordinator would rest for half a second.
        with suppress(KafkaException):
            self.producer.list_topics(topic, timeout=_CALL_SECONDS)

        def start(seconds: float) -> None:
            self.poll()  # serves a refusal of the credentials, and renews a token
            self.producer.init_transactions(seconds)

        self._call("start transactions", start)

    def begin(self) -> None:
        self._began, self._open, self._all_written = time.monotonic(), True, False
        self._call("begin a transaction", lambda _: self.producer.begin_transaction())

    def flush(self) -> None:
        """Wait for the records, so that the calls that are timed have only one request to make."""

        def flush(seconds: float) -> None:
            waiting = 0
            with suppress(Exception):  # see `poll`
                waiting = self.producer.flush(seconds)
            if waiting:
                cause = f"the brokers have not acknowledged {waiting} records"
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, cause, retriable=True))

        self._call("write records", flush)

    def add_offsets(self, offsets: list[TopicPartition], membership: object) -> None:
        send = partial(self.producer.send_offsets_to_transaction, offsets, membership)
        try:
            self._once("commit offsets", partial(self._or_abandon, send), _OFFSETS_RESEND_SECONDS)
        except Aborted as cause:
            self._all_written = cause.args[0].code() in _NOT_A_MEMBER
            raise
        self._all_written = True  # or the client would not have sent the offsets

    def commit(self) -> None:
        self._once("commit a transaction", self.producer.commit_transaction, self._resend_seconds)
        self._open = False

    def abort(self) -> bool:
        """False unless the epoch can go on, which a Produce that was never answered forbids."""
        if self._all_written and not self.in_doubt:
            with suppress(Aborted):
                self._once("abort", self.producer.abort_transaction, self._resend_seconds)
                self._open = False
                return not self.in_doubt
        return False

    def poll(self, timeout: float = 0) -> None:
        """Serve the callbacks.

        The client raises a fatal error from among them and goes on calling the rest, which turns
        it into an exception of any type. The transaction's next step reports it properly.
        """
        with suppress(Exception):
            self.producer.poll(timeout)

    def _or_abandon(self, call: Callable[[float], object], seconds: float) -> object:
        """Make a call that librdkafka may never return from, as after a coordinator's restart.

        Nothing can interrupt it, so its thread is left behind, and a new producer fences the old.
        """
        outcome: Future[object] = Future()

        def run() -> None:
            try:
                outcome.set_result(call(seconds))
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=run, name="offsets", daemon=True).start()
        # Turns are counted, not time, so that a pause of the whole process uses up only one.
        for _ in range(_PATIENT_TURNS):
            with suppress(TimeoutError):
                return outcome.result(seconds)
            self._beat()
        raise Aborted(KafkaError(KafkaError._TIMED_OUT, "the group's coordinator did not answer"))

    def _once(self, doing: str, call: Callable[[float], object], resend_seconds: float) -> None:
        """Make a call whose request must not be sent twice."""
        asked, tries = time.monotonic(), 0

        def counted(seconds: float) -> object:
            nonlocal tries
            tries += 1
            return call(seconds)

        try:
            self._call(doing, counted)
        finally:
            self.in_doubt |= tries > 1 or time.monotonic() - asked >= resend_seconds

    def _call(self, doing: str, call: Callable[[float], object]) -> None:
        """Try until the transaction timeout."""
        asked = time.monotonic()
        while True:
            self._beat()
            try:
                call(_CALL_SECONDS)
            except KafkaException as exception:
                error = error_of(exception)
                raise_if_permanent(error, doing)
                if not error.retriable() or time.monotonic() - self._began > self._timeout:
                    raise Aborted(error) from None
                if time.monotonic() - asked > _SLOW_SECONDS and log.due("slow", every=15):
                    log.warning(f"still trying to {doing}", cause=error.str())
                time.sleep(0.01)
            except (SystemError, AttributeError) as garbled:  # see `poll`
                raise Aborted(KafkaError(KafkaError._FATAL, repr(garbled))) from None
            else:
                return


def retire(producer: Producer) -> None:
    """Free it on another thread, since that waits for brokers that may be gone."""

    def free(held: list[Producer]) -> None:
        with suppress(Exception):
            held[0].purge(blocking=False)
            held[0].poll(0)
        time.sleep(_CALL_SECONDS)  # until every caller has let go of it
        held.clear()

    threading.Thread(target=free, args=([producer],), name="retire", daemon=True).start()
