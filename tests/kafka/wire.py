"""Requests written by hand, such as a Produce of records that confluent-kafka cannot send."""

import socket
import struct

from tests.kafka.process import PATIENCE


def ask(host, port, request):
    """The broker's answer, without its length."""
    with socket.create_connection((host, port), PATIENCE) as connection:
        connection.sendall(struct.pack(">i", len(request)) + request)
        with connection.makefile("rb") as response:
            return response.read(int.from_bytes(response.read(4)))


def produce_raw(stack, topic, partition, key, value, headers=(), timestamp=-1):
    """Append one record. Header names are any bytes, and a timestamp of -1 means none."""
    record = b"\0" + _varint(0) + _varint(0) + _blob(key) + _blob(value) + _varint(len(headers))
    record += b"".join(_blob(name) + _blob(content) for name, content in headers)
    checked = struct.pack(">hiqqqhii", 0, 0, timestamp, timestamp, -1, -1, -1, 1) + _blob(record)
    batch = struct.pack(">qiibI", 0, len(checked) + 9, -1, 2, _crc32c(checked)) + checked
    name = struct.pack(">h", len(topic)) + topic.encode()
    request = struct.pack(">hhihhhii", 0, 3, 0, -1, -1, -1, 30_000, 1) + name
    request += struct.pack(">iii", 1, partition, len(batch)) + batch

    cluster = stack.admin.list_topics(topic, timeout=PATIENCE)
    leader = cluster.brokers[cluster.topics[topic].partitions[partition].leader]
    error = ask(leader.host, leader.port, request)[: 18 + len(name)][-2:]
    assert error == b"\0\0", f"the broker refused the record with error {error.hex()}"


def _blob(data):
    return _varint(len(data)) + data


def _varint(number):
    zigzag, encoded = number << 1, b""
    while zigzag > 0x7F:
        encoded += bytes([zigzag & 0x7F | 0x80])
        zigzag >>= 7
    return encoded + bytes([zigzag])


def _crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF
