"""A loopback TCP relay in front of a test broker, to stand for a network that fails."""

import contextlib
import select
import socket
import socketserver
import struct
import threading


class Relay(socketserver.ThreadingTCPServer):
    """While `cut_after` is a number, a connection ends once its client has sent that many times."""

    daemon_threads = True
    request_queue_size = 64

    def __init__(self, target_port):
        super().__init__(("127.0.0.1", 0), _Link)
        self.target_port, self.port = target_port, self.server_address[1]
        self.cut_after = None
        self.reset = False  # whether it ends with RST instead of FIN
        self.cuts = 0
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def close(self):
        self.cut_after = 0
        self.shutdown()
        self.server_close()


class _Link(socketserver.BaseRequestHandler):
    def handle(self):
        relay, client, sent = self.server, self.request, 0
        target = ("127.0.0.1", relay.target_port)
        with contextlib.suppress(OSError), socket.create_connection(target) as broker:
            for end in (client, broker):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (most := relay.cut_after) is None or sent < most:
                for source in select.select([client, broker], [], [], 0.1)[0]:
                    if not (data := source.recv(1 << 16)):
                        return
                    (broker if source is client else client).sendall(data)
                    sent += source is client
            relay.cuts += 1
            if relay.reset:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                client.close()
