"""The formats that a worker reads and writes, and what they wait for from the registry."""

from stream_ranker.messages import Limits, Ranking, Schemas, Writer, connect
from stream_ranker.metrics import Metrics
from stream_ranker.settings import Config

from .decoder import Decoder


class Formats:
    """No method waits for the registry. `encode` may be used only once `can_encode` is set."""

    def __init__(self, config: Config, limits: Limits, metrics: Metrics) -> None:
        """Raises SettingError."""

        def count(result: str) -> None:
            metrics.registry_requests.labels(result).inc()

        url, subject = config.schema_registry_url, f"{config.rankings_topic}-value"
        registry = connect(url, config.schema_registry) if url else None
        self._schemas = Schemas(registry, count) if registry else None
        self.decoder = Decoder(limits, self._schemas)
        self._writer = Writer(
            config.rankings_format, registry, subject, register=config.register_schemas, count=count
        )
        self.can_encode = self._writer.ready
        metrics.registry_waiting.set_function(lambda: self.why_waiting() is not None)

    def encode(self, ranking: Ranking) -> bytes:
        return self._writer.encode(ranking)

    def why_waiting(self) -> str | None:
        waiting = self._writer.why_waiting()
        return waiting or (self._schemas.why_waiting() if self._schemas else None)
