"""What Prometheus sees. Not a public interface; the metric names in docs/metrics.md are."""

from .fairness import FairnessWatch
from .instruments import Metrics, Snapshot, Tally
from .server import serve

__all__ = ["FairnessWatch", "Metrics", "Snapshot", "Tally", "serve"]
