"""Rankings to bytes."""

import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import msgspec

from stream_ranker import log

from .details import Details
from .formats.published import Write
from .formats.schemas import Result
from .types import Ranking

if TYPE_CHECKING:
    from .formats.registry import Registry

_RETRY_SECONDS = 2.0
_to_json = msgspec.json.Encoder().encode


class Writer:
    """`encode` and `encode_record` may be used once `ready` is set. Nothing here blocks.

    With Avro or Protobuf, a thread finds the subject's schema. It needs a field for `details`
    only if they are to be written.
    """

    def __init__(
        self,
        form: str = "json",
        registry: "Registry | None" = None,
        subject: str = "",
        *,
        register: bool = True,
        details: bool = False,
        count: Callable[[Result], object] = lambda _: None,
    ) -> None:
        self.ready = threading.Event()
        self.encode: Callable[[Ranking], bytes] = _to_json
        self.encode_record: Callable[[Ranking, Details | None], bytes] = _json_record
        self._waiting: str | None = None
        if form == "json":
            self.ready.set()
            return
        if registry is None:
            raise ValueError(f"writing {form} needs a schema registry")
        self._waiting = f"asking {registry.name} for the rankings' schema"
        find = partial(registry.writer, subject, "ranking", form, register, details)
        work = partial(self._find_schema, find, count)
        threading.Thread(target=work, name="writer's schema", daemon=True).start()

    def why_waiting(self) -> str | None:
        return self._waiting

    def _find_schema(self, find: Callable[[], Write], count: Callable[[Result], object]) -> None:
        while True:
            try:
                write = find()
                break
            except Exception as error:  # whatever it is, it is shown and may pass
                count("failed")
                self._waiting = log.redacted(f"no schema for the rankings: {error}")
                if log.due("rankings' schema", every=15):
                    log.warning("not ready, and trying again", cause=self._waiting)
                time.sleep(_RETRY_SECONDS)

        def encode_record(ranking: Ranking, details: Details | None = None) -> bytes:
            fields = msgspec.structs.asdict(ranking)
            if details is not None:
                fields["details"] = _to_json(details).decode()
            return write(fields)

        count("ok")
        self.encode = self.encode_record = encode_record
        self._waiting = None
        self.ready.set()


def _json_record(ranking: Ranking, details: Details | None) -> bytes:
    if details is None:
        return _to_json(ranking)
    return b'%b,"details":%b}' % (_to_json(ranking)[:-1], _to_json(details))
