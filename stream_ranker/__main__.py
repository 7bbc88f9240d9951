"""The entry point. It answers SIGTERM before it imports anything that takes time."""

import os
import signal
import sys


def main() -> None:
    # A container's first process ignores a signal that has no handler.
    if sys.argv[1:2] in (["run"], ["serve"]):
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    elif os.getpid() == 1:
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    if hasattr(signal, "pthread_sigmask"):  # the image blocks it while the interpreter starts
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})

    from stream_ranker import cli

    cli.main()


if __name__ == "__main__":
    main()
