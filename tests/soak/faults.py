"""The soak's faults. Each function returns the name of one that really struck, or None."""

import re
import signal
import time

from tests.kafka.launcher import Traps
from tests.kafka.network import ACTIONS, Api
from tests.kafka.steps import wait_in_sync

STALL_SECONDS, TRUCE_SECONDS = 60, 20
MOMENTS = ["at random"] * 3 + ["written", "offsets", "committing", "committed"]
# The requests that can break the guarantee come up more often.
REQUESTS = [Api.EndTxn, Api.TxnOffsetCommit, Api.Produce] * 3 + [
    Api.AddPartitionsToTxn,
    Api.AddOffsetsToTxn,
    Api.InitProducerId,
    Api.Fetch,
    Api.ListOffsets,
    Api.OffsetFetch,
]
_COMMITS = re.compile(r'^stream_ranker_transactions_total\{result="committed"\} (\S+)', re.M)


class Seat:
    """One instance id, and the process that has it now.

    A worker is struck only once it has committed again, or the next kill would hide a stall.
    If that takes long, no other fault begins either: one could end a stall, or pass for one.
    """

    def __init__(self, stack, name, flags):
        self.waits = []  # the seconds until each commit that was awaited
        self.needs_truce = False
        self._stack, self._name, self._flags = stack, name, flags
        self._traps = Traps(stack.folder / name)
        self._start()

    def kill(self, chance):
        self.await_commit()
        moment = self._strike(chance, "kill", self.worker.kill)
        self._await_death()
        self._start()
        return moment

    def kill_restoring(self, _):
        """A restore takes a restart, and that one is a clean one."""
        self.await_commit()
        assert self.worker.stop() == 0, f"a worker did not stop cleanly:\n{self.worker.log()}"
        self._traps.arm("restoring", "kill")
        self._start()
        self._await_death()
        self._start()
        return "restoring"

    def freeze(self, chance):
        """For less or for more than the session and transaction timeouts."""
        self.await_commit()
        moment = self._strike(chance, "freeze", self.worker.freeze)
        time.sleep(chance.choice([0.5, 1.5, 3.5, 5]))
        self.worker.wake()
        return moment

    def await_commit(self):
        before, began = self._commits(), time.monotonic()
        self._until(lambda: self._commits() > before, "commit")
        self.waits.append(time.monotonic() - began)

    def _strike(self, chance, action, at_once):
        if (moment := chance.choice(MOMENTS)) == "at random":
            time.sleep(chance.random() / 4)
            at_once()
        else:
            self._traps.arm(moment, action)
            self._until(lambda: not self._traps.armed(moment), f"reach {moment!r}")
        return moment

    def _await_death(self):
        status = self.worker.wait_exit(STALL_SECONDS)
        assert status == -signal.SIGKILL, f"a worker died unasked:\n{self.worker.log()}"

    def _until(self, condition, what):
        began = time.monotonic()
        while True:
            alive, waited = self.worker.alive, time.monotonic() - began
            if condition():
                self.needs_truce = False
                return
            assert alive, f"a worker died unasked:\n{self.worker.log()}"
            assert waited < STALL_SECONDS, f"stall: {self.worker.log_path} does not {what}"
            self.needs_truce = waited > TRUCE_SECONDS
            time.sleep(0.2)

    def _commits(self):
        found = _COMMITS.search(self.worker.get("/metrics")[1])
        return float(found[1]) if found else 0

    def _start(self):
        launch = self._traps.launch()
        self.worker = self._stack.start(*self._flags, name=self._name, ready=False, **launch)


def break_broker(stack, brokers, chance):
    """One of the two that are not the controller, for less or more than its session."""
    how = chance.choice(["killed", "frozen"])
    with getattr(brokers[chance.choice([2, 3])], how)():
        time.sleep(chance.uniform(1, 5) if how == "frozen" else chance.random())
    wait_in_sync(stack)
    return how


def mistreat_request(stack, network, chance):
    api, action = chance.choice(REQUESTS), chance.choice([*ACTIONS, "late"])
    written = chance.choice([stack.rankings, stack.state]).encode() if api == Api.Produce else b""
    fault = network.arm(api, action, seconds=chance.uniform(0.3, 2), containing=written)
    deadline = time.monotonic() + 4
    while not fault.struck and time.monotonic() < deadline:
        time.sleep(0.05)
    network.disarm(fault)
    return f"{action} {api.name}" if fault.struck else None
