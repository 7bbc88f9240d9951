"""What fuzzing found, each with its right result."""

import math

import msgspec
import numpy as np
import pytest

from stream_ranker.engine import Engine, Impression, InvalidMessage, Store, read_account
from stream_ranker.engine.state import records
from tests.fuzz.targets import RECORDS


def floats(*values):
    return np.array(values, dtype="<f8").tobytes()


def store_with(**changes):
    store = Store()
    for (key, value), kind in zip(
        RECORDS, (records.StoredRelevance, records.Progress), strict=True
    ):
        own = {name: changes[name] for name in changes if name in kind.__struct_fields__}
        changed = msgspec.structs.replace(records.decode(value, kind), **own)
        store.load(key, records.encode(changed, 0.0))
    return store


@pytest.mark.parametrize(
    "changes",
    [
        {"rows": bytearray(floats(*[1e160] * 9))},
        {"rows": bytearray(floats(*[math.nan] * 9))},
        {"rows": bytearray(floats(*[0] * 6))},
        {"totals": bytearray(floats(math.nan, *[1] * 8))},
        {"totals": bytearray(floats(1, 5e-324, *[1] * 7))},
        {"others": ["d"]},
        {"position": 2**50},
        {"scores": floats(math.nan, 1, 1)},
        {"scores": floats(math.inf, 1, 1)},
        {"merits": floats(1, 1, -1)},
        {"merits": floats(math.inf, 1, 1)},
        {"ids": ["a", "a", "c"]},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_impossible_values_in_a_record_are_refused_as_damage(changes):
    store = store_with(**changes)
    for read in (
        lambda: read_account(store, "q"),
        lambda: Engine(store=store).rank(Impression("q")),
    ):
        with pytest.raises(InvalidMessage, match="delete the query") as refusal:
            read()
        assert refusal.value.reason == "corrupt_state"


def test_a_damaged_plan_is_made_again():
    ranking = Engine(store=store_with(position=2**25, mix_checksum=1)).rank(Impression("q", 1))
    assert (ranking.status, ranking.sequence) == ("ranked", 6)
