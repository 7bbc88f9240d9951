from stream_ranker.worker.state.reader import *  # noqa: F403
