"""Moved to `stream_ranker.messages.formats`."""
