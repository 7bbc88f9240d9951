"""The experiments of the Expohedron paper, and its baselines. See docs/experiments.md."""
