"""What `forget` says of a refused erasure. tests/kafka/test_steering.py has it on a broker."""

from importlib import import_module

import pytest

from stream_ranker.cli.dead_letters import topic
from stream_ranker.errors import WorkerError


@pytest.mark.parametrize(
    ("reason", "said"),
    [("invalid_field", "too old to forget"), ("internal_error", "could not erase it: a bug")],
)
def test_only_a_worker_that_did_not_know_the_record_is_called_too_old(monkeypatch, reason, said):
    letter = topic.Letter(None, [], reason, "a bug", "reroute", 2, 7, False)
    monkeypatch.setattr(topic, "read_letters", lambda *_: [letter])
    check = import_module("stream_ranker.cli.forget")._check_not_refused
    check(None, {("reroute", 2): 8}, 0.0)
    with pytest.raises(WorkerError, match=said):
        check(None, {("reroute", 2): 7}, 0.0)
