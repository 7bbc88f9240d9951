"""`stream-ranker run`."""

import logging
import os
import signal
from collections.abc import Callable

from stream_ranker import log
from stream_ranker.errors import SettingError, WorkerError
from stream_ranker.settings import GROUPS

from .settings import Settings, command


@command(*GROUPS)
def run(settings: Settings) -> None:
    """Run the worker.

    Consumes relevance and impressions, and emits one ranking per impression, exactly once.
    Missing topics are created. SIGTERM commits the work in hand and exits with 0.
    """
    # Imports take a while, and nothing is in hand yet. `__main__` has done this for SIGTERM,
    # but a program may also enter at `cli.main`.
    _on_stop(lambda: os._exit(0))
    from stream_ranker.worker.service import Service

    config, policy, limits = settings.config(), settings.policy(), settings.limits()
    log.configure(config.log_level)
    status = 1
    try:
        service = Service(config, policy, limits)
        _on_stop(service.health.stop)
        service.run()
        status = 0
    except SettingError:
        raise
    except WorkerError as error:
        log.error(str(error))
    except Exception:
        log.error("stream-ranker failed: please report it", trace=True)
    # The clients' destructors can wait for ever on a broker that is gone, and a large state
    # takes seconds to free. All is committed or abandoned by now.
    logging.shutdown()
    os._exit(status)


def _on_stop(action: Callable[[], object]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: action())
