"""Avro and Protobuf, through a schema registry. Only `connect` needs their libraries."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from stream_ranker.errors import SettingError

if TYPE_CHECKING:
    from .registry import Registry


def connect(
    url: str, properties: Mapping[str, object], fields: Mapping[str, str] | None = None
) -> "Registry":
    """A registry's client, which has sent nothing yet. Raises SettingError."""
    try:
        from .registry import Registry
    except ImportError as error:
        raise SettingError(
            "a schema registry needs an extra: pip install 'stream-ranker[registry]' "
            f"({error.name or error} is missing)"
        ) from None
    return Registry(url, properties, fields or {})
