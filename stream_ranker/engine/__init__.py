"""Fair rankings from a stream of relevance updates and impressions, with no Kafka.

See docs/library.md.
"""

from stream_ranker.messages.decoding import decode_event, decode_impression, decode_update
from stream_ranker.messages.errors import InvalidMessage, Reason, StateFormatError
from stream_ranker.messages.limits import Limits
from stream_ranker.messages.policy import Policy, Rulebook
from stream_ranker.messages.types import Impression, Item, Ranking, RelevanceUpdate

from .batch import Answers
from .books import ProviderActivity
from .engine import Checkpoint, Engine
from .goal import Goal, choose_goal, deserved, provider_targets
from .market import Steering
from .queries import Activity, PlanCache
from .request import update_in
from .retention import Retention
from .scores import far_score, relevance_and_merit
from .state.account import Account, ItemAccount, Standing, read_account, read_standing
from .state.records import StoredRelevance
from .state.revision import revise
from .state.segments import ProviderAccount, misallocation, read_providers
from .state.store import Store, query_of
from .warmup import warm_up

Candidates = StoredRelevance  # its released name

__all__ = [
    "Account",
    "Activity",
    "Answers",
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
    "Rulebook",
    "Standing",
    "StateFormatError",
    "Steering",
    "Store",
    "StoredRelevance",
    "choose_goal",
    "decode_event",
    "decode_impression",
    "decode_update",
    "deserved",
    "far_score",
    "misallocation",
    "provider_targets",
    "query_of",
    "read_account",
    "read_providers",
    "read_standing",
    "relevance_and_merit",
    "revise",
    "update_in",
    "warm_up",
]
