from .observe.health import *  # noqa: F403
