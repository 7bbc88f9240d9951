"""Gateways for a deployment of the worker."""

from benchmarks.worker.rig import Deployment
from tests.gateway.support import Gateway


def start_gateway(deployment: Deployment, *flags: str, port: int | None = None) -> Gateway:
    settings = [f"--bootstrap-servers={deployment.bootstrap}", f"--group-id={deployment.group}"]
    settings += [f"--{name}-topic={deployment.topic(name)}" for name in ("impressions", "feedback")]
    gateway = Gateway(deployment.folder / "gateway.log", *settings, *flags, port=port)
    return deployment.enter_context(gateway).wait_connected()
