"""What was passed over in a message that is ranked all the same."""

from enum import StrEnum
from typing import NamedTuple


class Concern(StrEnum):
    """The kind of a warning. The set is closed because it labels a metric."""

    NEAR_MISS = "near_miss"
    SECOND_SPELLING = "second_spelling"
    WRONG_TYPE = "wrong_type"
    NO_SCORE = "no_score"
    ODD_KEY = "odd_key"
    NO_PROVIDER = "no_provider"
    FAR_SCORE = "far_score"
    UNKNOWN_PROFILE = "unknown_profile"


class Notice(NamedTuple):
    """One warning. Its text is one printable line, which says what was probably meant."""

    reason: Concern
    text: str
