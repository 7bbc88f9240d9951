"""What HTTP adds to the Python client's latency, at 500 requests a second of 50 candidates."""

import argparse
import asyncio
import gc
import time
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
import numpy as np
import uvloop

from benchmarks.tables import print_table
from benchmarks.worker.rig import Deployment, broker
from benchmarks.worker.workload import Workload
from stream_ranker.client import AsyncRanker
from tests.gateway.support import Line

from .rig import start_gateway

RATE, QUERIES, TIMEOUT_SECONDS = 500, 1_000, 10
Ask = Callable[[dict[str, Any]], Awaitable[str]]


async def turn(ask: Ask, requests: list[dict[str, Any]]) -> list[float]:
    """Milliseconds for each request. They are sent on time, whatever became of those before."""

    async def timed(request: dict[str, Any]) -> float:
        started = time.perf_counter()
        if (status := await ask(request)) != "ranked":
            raise SystemExit(f"an answer was {status}")
        return 1000 * (time.perf_counter() - started)

    started, tasks = time.perf_counter(), []
    for number, request in enumerate(requests):
        await asyncio.sleep(started + number / RATE - time.perf_counter())
        tasks.append(asyncio.create_task(timed(request)))
    return await asyncio.gather(*tasks)


async def measure(
    deployment: Deployment, port: int, seconds: float, rounds: int, warming: int
) -> dict[str, list[float]]:
    async def by_client(request: dict[str, Any]) -> str:
        return (await ranker.rank(**request)).status

    async def by_http(request: dict[str, Any]) -> str:
        line = idle.pop() if idle else Line(port)
        _, answer = await line.request("POST /v1/rank", msgspec.json.encode(request))
        idle.append(line)
        return str(msgspec.json.decode(answer)["status"])

    idle: list[Line] = []
    peers = {"Python client": by_client, "HTTP": by_http}
    taken: dict[str, list[float]] = {name: [] for name in peers}
    workload = Workload(QUERIES)
    async with AsyncRanker(
        deployment.bootstrap,
        impressions_topic=deployment.topic("impressions"),
        reply_topic=deployment.topic("replies"),
        timeout=TIMEOUT_SECONDS,
    ) as ranker:
        # Short turns, so that both share the machine's good and bad minutes.
        for round_ in range(-warming, rounds):
            for name, ask in peers.items():
                searches = workload.searches(int(seconds * RATE))
                requests = [msgspec.json.decode(value) for *_, value in searches]
                gc.freeze()  # or this process would stop to sweep them
                milliseconds = await turn(ask, requests)
                taken[name] += milliseconds if round_ >= 0 else []
    for line in idle:
        line.close()
    return taken


def compare(bootstrap: str, seconds: float, rounds: int, warming: int) -> None:
    with Deployment(bootstrap) as deployment:
        deployment.start_worker()
        port = start_gateway(deployment, f"--timeout-ms={TIMEOUT_SECONDS * 1000}").port
        taken = uvloop.run(measure(deployment, port, seconds, rounds, warming))
    client, http = (np.percentile(values, [50, 99]) for values in taken.values())
    print_table(
        ("", "p50 ms", "p99 ms"),
        [
            ("Python client", *client),
            ("HTTP", *http),
            ("Added by HTTP", *(http - client)),
            ("HTTP over the client", *(http / client)),
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2, help="of each turn")
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--warming", type=int, default=8, help="rounds for the broker's JIT")
    options = parser.parse_args()
    with broker() as bootstrap:
        compare(bootstrap, options.seconds, options.rounds, options.warming)


if __name__ == "__main__":
    main()
