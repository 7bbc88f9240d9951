from stream_ranker.messages import SchemaPending

__all__ = ["SchemaPending"]
