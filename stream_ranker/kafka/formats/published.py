from stream_ranker.messages import Format

__all__ = ["Format"]
