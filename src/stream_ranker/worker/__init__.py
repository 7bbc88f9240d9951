"""All that knows Kafka. Not a public interface: use the `stream-ranker` command."""

__all__: list[str] = []
