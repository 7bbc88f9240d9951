from stream_ranker.worker.input.intake import *  # noqa: F403
