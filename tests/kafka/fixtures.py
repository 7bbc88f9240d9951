"""A pytest plugin: `bootstrap` is a real broker's address, and `stack` a deployment on it."""

import pytest

from tests.kafka.broker import any_broker
from tests.kafka.harness import Stack
from tests.kafka.launcher import Traps


@pytest.fixture(scope="session")
def bootstrap():
    with any_broker() as address:
        yield address


@pytest.fixture
def stack(bootstrap, tmp_path):
    with Stack(bootstrap, tmp_path) as deployment:
        yield deployment


@pytest.fixture
def traps(tmp_path):
    return Traps(tmp_path / "traps")


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        if "bootstrap" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.kafka)
