import contextlib

import pytest

from stream_ranker.messages.formats import schemas
from tests.formats.registry import Reading, Registry


@pytest.fixture
def registry():
    with Registry() as front:
        yield front


@pytest.fixture
def read(registry):
    with contextlib.closing(Reading(registry)) as reading:
        yield reading


@pytest.fixture
def no_lag(monkeypatch):
    """The first answer that a schema is missing is final."""
    monkeypatch.setattr(schemas, "LAG_SECONDS", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "registry" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)
