"""What a query is optimized for."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Literal, get_args

import msgspec
from msgspec import Meta
from msgspec.structs import force_setattr

from .errors import quoted

if TYPE_CHECKING:
    from stream_ranker.expohedron.arrays import Vector

Fairness = Literal["meritocratic", "demographic"]
ScoreTransform = Literal["none", "sigmoid", "softmax", "minmax", "clip", "reverse"]
ProviderFairness = Literal["off", "meritocratic", "demographic", "items"]

TRADE_OFFS = ("min_ndcg", "alpha", "max_unfairness")
DEFAULT_MIN_NDCG = 0.95
MAX_GROUPS = 60  # with a minimum share; an item's groups are the bits of one integer
_MAX_WEIGHTS = 10_000


class Policy(
    msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True
):
    """How a query trades utility for fairness. A field left out is inherited from the worker."""

    exposure: Annotated[
        str | tuple[float, ...] | None,
        Meta(description="'dcg' (the default), 'rbp:0.8', or weights by place: '1,0.62,0.4'."),
    ] = None
    depth: Annotated[
        int | Literal["all"] | None, Meta(description="The page size. Default: 'all'.")
    ] = None
    fairness: Annotated[Fairness | None, Meta(description="Default: 'meritocratic'.")] = None
    min_ndcg: Annotated[
        float | None, Meta(description="The fairest point with this nDCG. Default: 0.95.")
    ] = None
    alpha: Annotated[
        float | None, Meta(description="Instead: the weight of utility against unfairness.")
    ] = None
    max_unfairness: Annotated[
        float | None, Meta(description="Instead: the most useful point with this unfairness.")
    ] = None
    score_transform: Annotated[ScoreTransform | None, Meta(description="Default: 'none'.")] = None
    max_per_provider: Annotated[
        int | None, Meta(description="The most items of one provider on a page.")
    ] = None
    min_page_ndcg: Annotated[
        float | None, Meta(description="No single page falls below this nDCG.")
    ] = None
    profile: Annotated[str | None, Meta(description="A profile of the rules, by name.")] = None

    def __post_init__(self) -> None:
        # A policy is hashed and stored, so what Python callers give becomes plain values.
        for name in self.__struct_fields__:
            value = getattr(self, name)
            if getattr(value, "shape", None) == ():  # a NumPy scalar
                force_setattr(self, name, value.item())
        if not isinstance(self.exposure, str | None):
            force_setattr(self, "exposure", tuple(map(float, self.exposure)))
        if self.exposure is not None:
            _exposure_model(self.exposure)
        if self.depth not in (None, "all") and not (
            type(self.depth) is int and 1 <= self.depth < 2**31
        ):
            raise ValueError(f"depth must be 'all' or a count from 1, not {quoted(self.depth)}")
        for name, kind in (("fairness", Fairness), ("score_transform", ScoreTransform)):
            if (value := getattr(self, name)) not in (None, *get_args(kind)):
                choices = ", ".join(get_args(kind))
                raise ValueError(f"{name} must be one of {choices}, not {quoted(value)}")
        cap = self.max_per_provider
        if cap is not None and not (type(cap) is int and 1 <= cap < 2**31):
            raise ValueError(f"max_per_provider must be a count from 1, not {quoted(cap)}")
        if not isinstance(self.profile, str | None):
            raise ValueError(f"profile must be a name, not {quoted(self.profile)}")
        chosen = [name for name in TRADE_OFFS if getattr(self, name) is not None]
        if len(chosen) > 1:
            raise ValueError(f"{' and '.join(chosen)} each choose the trade-off: give only one")
        for name in (*chosen, "min_page_ndcg"):
            value = getattr(self, name)
            if value is None:
                continue
            if type(value) not in (int, float):
                raise ValueError(f"{name} must be a number, not {quoted(value)}")
            if name == "max_unfairness":
                if not 0 <= value < math.inf:
                    raise ValueError(f"{name} must be a finite number from 0, not {value}")
            elif not 0 <= value <= 1:
                raise ValueError(f"{name} must be from 0 to 1, not {value}")

    def overridden_by(self, other: "Policy | None") -> "Policy":
        """This policy with the fields that `other` sets. A trade-off replaces any other."""
        if other is None:
            return self
        fields = {k: v for k, v in msgspec.structs.asdict(other).items() if v is not None}
        if any(name in fields for name in TRADE_OFFS):
            fields = dict.fromkeys(TRADE_OFFS) | fields
        return msgspec.structs.replace(self, **fields)

    def page_size(self, count: int) -> int:
        """How many of `count` items a ranking holds."""
        return min(self.depth, count) if isinstance(self.depth, int) else count

    def exposure_per_rank(self, count: int) -> "Vector":
        """The exposure of each of `count` places, with zeros past the page. On a grid it rises."""
        import numpy as np  # here, so that a client can check a policy without it

        from stream_ranker import expohedron

        model, size = _exposure_model(self.exposure or "dcg"), self.page_size(count)
        if count == 0:
            return np.zeros(0)
        if model is None:
            return expohedron.dcg(count, size)
        if isinstance(model, float):
            return expohedron.rbp(count, model, size)
        weights = model[:size]
        return np.append(weights, np.zeros(count - len(weights)))


DEFAULT_POLICY = Policy()


class Rulebook(msgspec.Struct, frozen=True, kw_only=True):
    """A checked rules document, as an engine takes it."""

    default: Policy | None = None
    profiles: dict[str, Policy] = {}
    minimum_shares: dict[str, float] = {}
    paused: bool = False


NO_RULES = Rulebook()


@lru_cache(maxsize=32)
def _exposure_model(name: str | tuple[float, ...]) -> tuple[float, ...] | float | None:
    """The measured weights, the persistence of RBP, or None for DCG."""
    if isinstance(name, tuple):
        return _measured(name)
    kind, _, parameter = name.strip().lower().partition(":")
    if (kind, parameter) == ("dcg", ""):
        return None
    try:
        listed = parameter if kind == "rbp" else name
        numbers = tuple(float(part) for part in listed.split(",", _MAX_WEIGHTS + 1))
    except ValueError:
        raise ValueError(
            f"exposure must be 'dcg', 'rbp:P' or at most {_MAX_WEIGHTS} weights such as "
            f"'1,0.62,0.4', not {quoted(name)}"
        ) from None
    if kind != "rbp":
        return _measured(numbers)
    if len(numbers) != 1 or not 0 < numbers[0] < 1:
        raise ValueError(f"exposure 'rbp:P' needs P between 0 and 1, not {quoted(parameter)}")
    return numbers[0]


def _measured(weights: tuple[float, ...]) -> tuple[float, ...]:
    if not 0 < len(weights) <= _MAX_WEIGHTS:
        raise ValueError(f"exposure needs from 1 to {_MAX_WEIGHTS} weights")
    # The ledger sums and squares these, so their scale must stay far from the float range.
    if not 1e-12 <= weights[0] <= 1e12:
        raise ValueError(f"exposure of rank 1 must be from 1e-12 to 1e12, not {weights[0]}")
    for rank, weight in enumerate(weights, start=1):
        if not 0 <= weight <= 1e12:
            raise ValueError(f"exposure weights must be from 0 to 1e12: rank {rank} has {weight}")
    return weights
