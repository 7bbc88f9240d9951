"""What a user may say about a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from stream_ranker.messages.policy import ProviderFairness

# What a column may hold, and the field of a message that it stands for.
ROLES = {
    "query": "query_id",
    "item": "id",
    "score": "score",
    "merit": "merit",
    "provider": "provider",
    "groups": "groups",
    "frequency": "frequency",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    """Each field is a flag of `plan` and `load`.

    `columns` maps roles such as "score" to columns, by name or by position from 1, which a table
    must have. `fields` is `--field`: it maps our names to those that a file may use instead.
    """

    encoding: str | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    fields: Mapping[str, str] = field(default_factory=dict)
    strict_fields: bool = False
    provider_fairness: ProviderFairness = "off"
    sheet: str | None = None
    skip_unscored: bool = False
    max_unpacked_bytes: int = 256 << 20

    def __post_init__(self) -> None:
        if unknown := sorted(self.columns.keys() - ROLES.keys()):
            raise ValueError(f"columns takes the keys {', '.join(ROLES)}, not {unknown[0]!r}")

    @property
    def chosen(self) -> dict[str, str]:
        return {role: str(name) for role, name in self.columns.items()}


DEFAULT_OPTIONS = Options()
