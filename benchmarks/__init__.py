"""Benchmarks, one command each. They are not part of the installed package."""
