"""What tests of every kind share."""

import os
import socket
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "stream_ranker"]


def missing(message):
    """Skip for want of an outside tool. In CI a skip would hide the gap, so fail there."""
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(message, pytrace=False)
    pytest.skip(message)


_handed_out = set()


def free_port():
    """Never the same twice, since a caller may draw several before it binds any."""
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            if (port := probe.getsockname()[1]) not in _handed_out:
                _handed_out.add(port)
                return port
