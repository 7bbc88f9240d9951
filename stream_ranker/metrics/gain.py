"""Saying in the log when the pages served are little better than a shuffle."""

from stream_ranker import log
from stream_ranker.engine import Standing

REPEAT_SECONDS = 600.0
LEAST_KEPT, WIDESPREAD = 0.5, 0.25  # of the gain, and of the queries
WINDOW = 500  # observations
EVIDENCE = 20  # impressions: a few pages may be poor under a sound policy

_CURE = (
    "if scores lie close together, set --score-transform minmax (reverse where lower is better); "
    "or set --depth to your page size, or raise --min-ndcg. `stream-ranker plan` tries each"
)


def is_low(kept: float | None) -> bool:
    return kept is not None and kept < LEAST_KEPT - 1e-6


class GainWatch:
    """Warns when a quarter of a window of sampled queries keep less than half of the gain."""

    def __init__(self) -> None:
        self._seen = self._low = self._evidence = 0
        self._example: tuple[str, Standing] | None = None

    def see(self, query_id: str, standing: Standing) -> None:
        if standing.gain_kept is None:
            return
        self._seen += 1
        if is_low(standing.gain_kept):
            self._low += 1
            self._evidence += standing.impressions
            if not self._example or standing.impressions >= self._example[1].impressions:
                self._example = query_id, standing

    def review(self) -> None:
        """Call it after a whole sample, since a part of one may be all low by chance."""
        widespread = self._evidence >= EVIDENCE and self._low >= WIDESPREAD * self._seen
        if widespread and self._example and log.due("gain kept", every=REPEAT_SECONDS):
            query_id, standing = self._example
            log.warning(
                "queries keep less than half of what sorting gains over a shuffle",
                share_of_queries=round(self._low / self._seen, 2),
                query_id=query_id,
                gain_kept=round(standing.gain_kept or 0.0, 3),
                ndcg=round(standing.ndcg, 3),
                shuffle_ndcg=round(standing.shuffle_ndcg, 3),
                cure=_CURE,
            )
        if widespread or self._seen >= WINDOW:
            self._seen = self._low = self._evidence = 0
            self._example = None
