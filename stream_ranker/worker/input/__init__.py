"""Fetching records, decoding each once, and putting them in order."""
