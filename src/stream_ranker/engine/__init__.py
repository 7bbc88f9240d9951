"""Fair rankings from a stream of relevance updates and impressions, with no Kafka.

See docs/library.md.
"""

from .account import Account, ItemAccount, read_account, read_standing
from .cache import PlanCache
from .decoding import decode_event, decode_impression, decode_update
from .engine import Activity, Engine
from .errors import InvalidMessage, Reason, StateFormatError
from .goal import Goal, choose_goal
from .ledger import Standing
from .limits import Limits
from .messages import Impression, Item, Ranking, RelevanceUpdate
from .policy import Policy
from .records import Candidates
from .revision import revise
from .store import Store
from .warming import warm_up

__all__ = [
    "Account",
    "Activity",
    "Candidates",
    "Engine",
    "Goal",
    "Impression",
    "InvalidMessage",
    "Item",
    "ItemAccount",
    "Limits",
    "PlanCache",
    "Policy",
    "Ranking",
    "Reason",
    "RelevanceUpdate",
    "Standing",
    "StateFormatError",
    "Store",
    "choose_goal",
    "decode_event",
    "decode_impression",
    "decode_update",
    "read_account",
    "read_standing",
    "revise",
    "warm_up",
]
