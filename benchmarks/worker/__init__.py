"""The worker beside its peers, on a real broker. See docs/performance.md."""
