from .commit.producer import *  # noqa: F403
