"""Setting a producer quota, for which the Python client has no call."""

import socket
import struct

ALTER_CLIENT_QUOTAS = 49


def _text(value):
    return struct.pack(">h", len(value)) + value.encode()


def limit_writes(bootstrap, client_id, bytes_a_second):
    entity = struct.pack(">i", 1) + _text("client-id") + _text(client_id)
    change = struct.pack(">i", 1) + _text("producer_byte_rate")
    change += struct.pack(">d?", bytes_a_second, False)
    request = struct.pack(">hhi", ALTER_CLIENT_QUOTAS, 0, 1) + _text("quotas")
    request += struct.pack(">i", 1) + entity + change + struct.pack(">?", False)
    host, port = bootstrap.split(",")[0].rsplit(":", 1)
    with socket.create_connection((host, int(port)), timeout=60) as link:
        link.sendall(struct.pack(">i", len(request)) + request)
        with link.makefile("rb") as answer:
            *_, entries, error = struct.unpack(">iiiih", answer.read(18))
    assert (entries, error) == (1, 0), f"the broker refused the quota with error {error}"
