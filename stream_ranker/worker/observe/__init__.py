"""Health, stalls and lag."""
