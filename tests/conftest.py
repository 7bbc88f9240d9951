import os

import pytest

pytest_plugins = ["tests.kafka.fixtures"]


@pytest.fixture(autouse=True)
def no_outside_settings(monkeypatch):
    """A developer's own STREAM_RANKER_* variables must not steer the commands under test."""
    for name in list(os.environ):
        if name.startswith("STREAM_RANKER_") and not name.startswith("STREAM_RANKER_TEST_"):
            monkeypatch.delenv(name)
