"""What producers send and workers answer, and how it is read. It imports no NumPy.

Every message takes one path: bytes to plain data (`framing`, `formats`), envelopes off
(`envelopes`), names mapped (`names`), types checked (`values`, `checking`). `typed` is a shortcut
to the same result, and `decoding` joins the steps.
"""

from .decoding import Reader, decode_event, decode_impression, decode_update, read_record
from .errors import InvalidMessage, Reason, RegistryUnavailable
from .formats import connect
from .formats.published import Format
from .formats.schemas import SchemaPending, Schemas
from .framing import passed_on
from .limits import Limits
from .names import fields_of
from .notices import Concern, Notice
from .types import Impression, Item, Ranking, RelevanceUpdate
from .writer import Writer

__all__ = [
    "Concern",
    "Format",
    "Impression",
    "InvalidMessage",
    "Item",
    "Limits",
    "Notice",
    "Ranking",
    "Reader",
    "Reason",
    "RegistryUnavailable",
    "RelevanceUpdate",
    "SchemaPending",
    "Schemas",
    "Writer",
    "connect",
    "decode_event",
    "decode_impression",
    "decode_update",
    "fields_of",
    "passed_on",
    "read_record",
]
