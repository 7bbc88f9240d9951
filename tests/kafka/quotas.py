"""Setting a quota and reading a transaction's timeout, for which the Python client has no calls."""

import struct

from tests.kafka.wire import ask

ALTER_CLIENT_QUOTAS, DESCRIBE_TRANSACTIONS = 49, 65


def _text(value):
    return struct.pack(">h", len(value)) + value.encode()


def _ask(bootstrap, kind, body):
    request = struct.pack(">hhi", kind, 0, 1) + _text("quotas") + body
    host, port = bootstrap.split(",")[0].rsplit(":", 1)
    return ask(host, int(port), request)


def limit_writes(bootstrap, client_id, bytes_a_second):
    entity = struct.pack(">i", 1) + _text("client-id") + _text(client_id)
    change = struct.pack(">i", 1) + _text("producer_byte_rate")
    change += struct.pack(">d?", bytes_a_second, False)
    request = struct.pack(">i", 1) + entity + change + struct.pack(">?", False)
    *_, entries, error = struct.unpack_from(">iiih", _ask(bootstrap, ALTER_CLIENT_QUOTAS, request))
    assert (entries, error) == (1, 0), f"the broker refused the quota with error {error}"


def transaction_timeout(bootstrap, name):
    """In milliseconds. Here a length is one byte, and one more than the count."""
    request = bytes([0, 2, len(name) + 1]) + name.encode() + bytes(1)
    answer = _ask(bootstrap, DESCRIBE_TRANSACTIONS, request)
    assert answer[10:12] == bytes(2), "the first broker does not know the transactional id"
    from_state = answer.partition(name.encode())[2]
    return struct.unpack_from(">i", from_state, from_state[0])[0]
