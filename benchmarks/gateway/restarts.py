"""What 500 callers get while both workers and one of two gateways restart."""

import argparse
import signal
import sys
import time

import uvloop

from benchmarks.tables import print_table
from benchmarks.worker.rig import Deployment, broker
from tests.gateway.support import Crowd

from .rig import start_gateway

DRAIN_SECONDS = 5  # as in the chart


def run(bootstrap: str, callers: int, seconds: float) -> None:
    def restart() -> None:
        time.sleep(seconds)
        if gateways[0].stop():
            sys.exit(f"the gateway failed\n{gateways[0].log()}")
        start_gateway(deployment, port=gateways[0].port)
        for worker, how in enumerate((signal.SIGTERM, signal.SIGKILL)):
            time.sleep(seconds)
            deployment.replace_worker(worker, how, downtime=0)
        time.sleep(4 * seconds)

    with Deployment(bootstrap) as deployment:
        for _ in range(2):
            deployment.start_worker(patient=False)
        gateways = [start_gateway(deployment, f"--drain-seconds={DRAIN_SECONDS}") for _ in range(2)]
        crowd = Crowd([gateway.port for gateway in gateways], callers, timeout_ms=1_000, pause=0.1)
        uvloop.run(crowd.during(restart))
    rows = [("Requests that failed", len(crowd.failed)), ("Replies crossed", len(crowd.crossed))]
    rows += [(f"Answers that were {status}", n) for status, n in crowd.statuses.most_common()]
    print_table(("", "Count"), rows)
    if crowd.failed or crowd.crossed:
        sys.exit(f"for example: {(crowd.crossed + crowd.failed)[0]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--callers", type=int, default=500)
    parser.add_argument("--seconds", type=float, default=8, help="between restarts")
    options = parser.parse_args()
    with broker() as bootstrap:
        run(bootstrap, options.callers, options.seconds)


if __name__ == "__main__":
    main()
