"""`stream-ranker serve`."""

import ipaddress
import logging
import os
from importlib.util import find_spec
from pathlib import Path

import click

from stream_ranker import log
from stream_ranker.errors import SettingError, WorkerError
from stream_ranker.settings import groups

from .settings import Settings, command

MAX_IN_FLIGHT = 1_000


@command(groups.Kafka, groups.Registry, groups.Policy, groups.Limits, "field", "log_level")
@click.option(
    "--host",
    envvar="STREAM_RANKER_HTTP_HOST",
    default="127.0.0.1",
    metavar="ADDRESS",
    help="Where to listen. Any but a loopback address needs --api-keys-file or --no-auth.",
    show_default=True,
)
@click.option(
    "--port",
    envvar="STREAM_RANKER_HTTP_PORT",
    type=click.IntRange(0, 65_535),
    default=8080,
    metavar="PORT",
    help="Also serves /metrics, /healthz and /readyz.",
    show_default=True,
)
@click.option(
    "--api-keys-file",
    envvar="STREAM_RANKER_API_KEYS_FILE",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="The callers' keys, one to a line. A change takes effect within a second or two.",
)
@click.option(
    "--no-auth",
    envvar="STREAM_RANKER_NO_AUTH",
    is_flag=True,
    help="Serve anyone who can reach the port.",
)
@click.option(
    "--timeout-ms",
    envvar="STREAM_RANKER_TIMEOUT_MS",
    type=click.IntRange(1, 20_000),
    default=250,
    metavar="MS",
    help="How long to wait for the workers, unless the request has its own timeout_ms.",
    show_default=True,
)
@click.option(
    "--max-in-flight",
    envvar="STREAM_RANKER_MAX_IN_FLIGHT",
    type=click.IntRange(1),
    default=MAX_IN_FLIGHT,
    metavar="N",
    help="With so many requests waiting, the next gets its fallback at once.",
    show_default=True,
)
@click.option(
    "--drain-seconds",
    envvar="STREAM_RANKER_DRAIN_SECONDS",
    type=click.IntRange(0, 3_600),
    default=2,
    metavar="N",
    help="How long to go on serving after SIGTERM, while /readyz fails.",
    show_default=True,
)
def serve(
    settings: Settings,
    host: str,
    port: int,
    api_keys_file: Path | None,
    no_auth: bool,
    timeout_ms: int,
    max_in_flight: int,
    drain_seconds: int,
) -> None:
    """Answer over HTTP, in front of the workers.

    POST an impression to /v1/rank, and clicks to /v1/feedback. When the workers do not answer in
    time, the page is the candidates sorted by score. Give it the workers' settings: their policy
    says where such a page ends.
    """
    require_http()
    from stream_ranker.gateway import server
    from stream_ranker.gateway.app import App
    from stream_ranker.gateway.backend import Backend
    from stream_ranker.gateway.keys import Keys

    if api_keys_file and no_auth:
        raise SettingError("--api-keys-file and --no-auth contradict each other: give one")
    keys = Keys(api_keys_file) if api_keys_file else None
    config = settings.config()
    backend = Backend(
        config,
        settings.policy(),
        settings.limits(),
        timeout=timeout_ms / 1000,
        max_in_flight=max_in_flight,
    )
    address = server.resolve(host, port)
    if not (keys or no_auth or ipaddress.ip_address(address[0]).is_loopback):
        raise SettingError(
            f"others can reach --host {host!r}: give --api-keys-file, or --no-auth to serve anyone"
        )
    listener = server.listen(address)
    port = listener.getsockname()[1]
    log.configure(config.log_level)
    log.info("listening", host=host, port=port, keys=keys is not None)
    server.serve(App(backend, keys), listener, drain_seconds, lambda: log.info("ready"))
    # The Kafka clients' destructors can wait for ever on a broker that is gone.
    logging.shutdown()
    os._exit(0)


def require_http() -> None:
    if missing := [name for name in ("uvicorn", "httptools", "uvloop") if not find_spec(name)]:
        raise WorkerError(
            f"serving HTTP needs {', '.join(missing)}: pip install 'stream-ranker[http]'"
        )
