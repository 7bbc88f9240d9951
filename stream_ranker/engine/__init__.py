"""Fair rankings from a stream of relevance updates and impressions, with no Kafka.

See docs/library.md.
"""

from stream_ranker.messages.decoding import decode_event, decode_impression, decode_update
from stream_ranker.messages.errors import InvalidMessage, Reason, StateFormatError
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.policy import Policy
from stream_ranker.messages.types import Impression, Item, Ranking, RelevanceUpdate

from .engine import Checkpoint, Engine
from .providers.ledger import ProviderActivity, provider_targets
from .providers.segments import ProviderAccount, misallocation, read_providers
from .providers.steering import Steering
from .retention import Retention
from .serving.cache import PlanCache
from .serving.goal import Goal, choose_goal
from .serving.queries import Activity
from .state.account import Account, ItemAccount, Standing, read_account, read_standing
from .state.records import Candidates
from .state.revision import revise
from .state.store import Store
from .warmup import warm_up

__all__ = [
    "Account",
    "Activity",
    "Candidates",
    "Checkpoint",
    "Engine",
    "Goal",
    "Impression",
    "InvalidMessage",
    "Item",
    "ItemAccount",
    "Limits",
    "PlanCache",
    "Policy",
    "ProviderAccount",
    "ProviderActivity",
    "Ranking",
    "Reason",
    "RelevanceUpdate",
    "Retention",
    "Standing",
    "StateFormatError",
    "Steering",
    "Store",
    "choose_goal",
    "decode_event",
    "decode_impression",
    "decode_update",
    "misallocation",
    "provider_targets",
    "read_account",
    "read_providers",
    "read_standing",
    "revise",
    "warm_up",
]
