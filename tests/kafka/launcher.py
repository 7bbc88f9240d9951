"""Runs the real worker over Kafka clients that misbehave on request, so it needs no test hooks.

A test arms a trap by writing an action to a file named after a moment:

    begun       a transaction has begun, and written nothing
    written     its records are on the broker, and its offsets are not
    offsets     its offsets are too
    committing  the commit is on its way
    committed   the commit has returned
    restoring   a few state records have been read
    fetching    the group is polled

`kill`, `freeze` and `hang` (a call that never returns) fire once.
`abort` fails every other transaction, `fail` every one, and `hold` stalls a restore, until the
file goes. `deaf` has that consumer lose all that it fetches from then on.
"""

import runpy
import signal
import sys
import threading
import time
from pathlib import Path

import confluent_kafka
from confluent_kafka import IsolationLevel, KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

SIGNALS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}
RESTORED_BEFORE_TRAP = 3


class Traps:
    """The test's side. `stack.start(**traps.launch())` starts a worker that obeys."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)

    def launch(self, flaw="none"):
        """The flaws 'offsets-outside', 'last-stable-offset' and 'trusting' break the worker.

        'small-lanes' only shrinks its buffers, and leaves the file `paused` once one is full.
        'slow-abort' makes each abort last through two looks of its monitor.
        """
        return {"command": [sys.executable, "-m", __spec__.name, str(self.folder), flaw]}

    def arm(self, moment, action):
        draft = self.folder / "draft"
        draft.write_text(action)
        draft.rename(self.folder / moment)

    def disarm(self, moment):
        (self.folder / moment).unlink(missing_ok=True)

    def armed(self, moment):
        try:
            return (self.folder / moment).read_text()
        except FileNotFoundError:
            return None

    def spring(self, moment):
        if (action := self.armed(moment)) in SIGNALS:
            self.disarm(moment)
            signal.raise_signal(SIGNALS[action])
        elif action == "hang":
            self.disarm(moment)
            threading.Event().wait()


def sabotage(traps, flaw):
    class Consumer(confluent_kafka.Consumer):
        member = None
        restored = 0
        deaf = False

        def subscribe(self, *args, **kwargs):
            Consumer.member = self
            super().subscribe(*args, **kwargs)

        def trapped(self):
            return self is not Consumer.member and traps.armed("restoring")

        def poll(self, timeout):
            if self.trapped() and self.restored >= RESTORED_BEFORE_TRAP:
                traps.spring("restoring")
                time.sleep(timeout)
                return None
            record = super().poll(timeout)
            if self is Consumer.member and (self.deaf or traps.armed("fetching")):
                traps.disarm("fetching")
                self.deaf = True
                return None
            self.restored += record is not None and record.error() is None
            return record

        def consume(self, *args):
            return [] if self.trapped() else super().consume(*args)

    class Producer(confluent_kafka.Producer):
        offsets = None
        failed_last = False

        def begin_transaction(self):
            super().begin_transaction()
            traps.spring("begun")

        def send_offsets_to_transaction(self, offsets, *args):
            if traps.armed("written"):
                self.flush()
                traps.spring("written")
            if flaw == "offsets-outside":
                self.offsets = offsets
            else:
                super().send_offsets_to_transaction(offsets, *args)

        def commit_transaction(self, *args):
            if action := traps.armed("offsets"):
                self.flush()
                traps.spring("offsets")
                self.failed_last = action == "abort" and not self.failed_last
                if self.failed_last or action == "fail":
                    error = KafkaError(KafkaError._FAIL, "sabotage", txn_requires_abort=True)
                    raise KafkaException(error)
            if traps.armed("committing"):
                self.flush()
                threading.Timer(0.0005, traps.spring, ["committing"]).start()
            super().commit_transaction(*args)
            traps.spring("committed")
            if self.offsets:
                Consumer.member.commit(offsets=self.offsets, asynchronous=False)

    def list_offsets(self, request, *, real=AdminClient.list_offsets, **options):
        if any(place.topic.endswith("-state") for place in request):
            options["isolation_level"] = IsolationLevel.READ_COMMITTED
        return real(self, request, **options)

    confluent_kafka.Consumer, confluent_kafka.Producer = Consumer, Producer
    if flaw == "last-stable-offset":
        AdminClient.list_offsets = list_offsets
    elif flaw == "small-lanes":
        shrink_lanes(traps)
    elif flaw == "trusting":
        from stream_ranker.worker.commit.producer import Transactions

        Transactions.settle = lambda self: None
    elif flaw == "slow-abort":
        slow_aborts()


def slow_aborts():
    from stream_ranker.worker.commit.producer import Transactions

    def abort(self, real=Transactions.abort):
        time.sleep(2.5)
        real(self)

    Transactions.abort = abort


def shrink_lanes(traps):
    from stream_ranker.worker.input import intake

    def pause(self, lanes, real=intake.Intake.pause):
        if any(lane.waiting for lane in lanes):
            (traps.folder / "paused").write_text("yes")
        real(self, lanes)

    intake.WAITING_BYTES, intake.Intake.pause = 256 << 10, pause


if __name__ == "__main__":
    sabotage(Traps(sys.argv.pop(1)), sys.argv.pop(1))
    runpy.run_module("stream_ranker", run_name="__main__")
