"""The gateway's peer: the same server, which only parses a body and sorts its candidates."""

import sys
from typing import Any

import uvicorn

from benchmarks.worker.sorters import PARSERS
from stream_ranker.gateway.server import configured


async def app(_scope: Any, receive: Any, send: Any) -> None:
    body, more = b"", True
    while more:
        message = await receive()
        body, more = body + message.get("body", b""), message.get("more_body")
    page = SORT(body) if body else b""
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(page))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": page})


if __name__ == "__main__":
    SORT = PARSERS[sys.argv[1]]
    config = configured(app)
    config.port = int(sys.argv[2])
    uvicorn.Server(config).run()
