"""The registry client's properties: the user's, over defaults for a caller who retries."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from stream_ranker import log

TOKEN_FILE = "bearer.auth.token.location"

_DEFAULTS = {"timeout": 10, "max.retries": 0}
_NUMBERS = (
    "timeout",
    "max.retries",
    "retries.wait.ms",
    "retries.max.wait.ms",
    "cache.capacity",
    "cache.latest.ttl.sec",
)
_SECRETS = (
    "basic.auth.user.info",
    "bearer.auth.token",
    "bearer.auth.client.secret",
    "ssl.key.password",
)
_SOURCE, _CLUSTER = "bearer.auth.credentials.source", "bearer.auth.logical.cluster"
_POOL = "bearer.auth.identity.pool.id"


def client_properties(url: str, given: Mapping[str, object]) -> dict[str, Any]:
    """Raises ValueError. From here on, the secrets among them are kept out of the log."""
    found: dict[str, Any] = {**_DEFAULTS, **given, "url": url}
    _hide_secrets(found)
    if not all(part.strip().startswith(("http://", "https://")) for part in url.split(",")):
        raise ValueError("its URL must begin with http:// or https://")
    for name in found.keys() & _NUMBERS:
        try:
            found[name] = float(found[name])
        except ValueError:
            raise ValueError(f"{name} must be a number") from None
    for name, value in found.items():
        if name.endswith(".location") and isinstance(value, str) and not Path(value).exists():
            raise ValueError(f"{name}: there is no file {value}")
    # Java's clients need this beside the user and password. This client refuses it.
    if found.get("basic.auth.credentials.source") in ("USER_INFO", "URL"):
        del found["basic.auth.credentials.source"]

    if "bearer.auth.token" in found:
        found["bearer.auth.token"] = _sendable(found["bearer.auth.token"])
    # With a token the client demands these two, which only Confluent Cloud uses.
    cloud = {} if _CLUSTER in found else {_CLUSTER: "", _POOL: ""}
    if TOKEN_FILE in found:
        fields = {name: found.pop(name) for name in (TOKEN_FILE, _CLUSTER, _POOL) if name in found}
        found[_SOURCE] = "CUSTOM"
        found["bearer.auth.custom.provider.function"] = _token_from_file
        found["bearer.auth.custom.provider.config"] = cloud | fields
    elif "bearer.auth.token" in found or "bearer.auth.client.id" in found:
        source = "STATIC_TOKEN" if "bearer.auth.token" in found else "OAUTHBEARER"
        found = {_SOURCE: source} | cloud | found
    return found


def _token_from_file(fields: dict[str, str]) -> dict[str, str]:
    """Read for every request, since whatever wrote the file also renews it."""
    token = _sendable(Path(fields[TOKEN_FILE]).read_text(encoding="utf-8", errors="replace"))
    log.hide_token(token)
    return fields | {"bearer.auth.token": token}


def _sendable(text: str) -> str:
    token = text.strip()
    if not (token.isascii() and token.isprintable()):  # the HTTP client's error would quote it
        raise ValueError("a bearer token must stand alone, on one line")
    return token


def _hide_secrets(properties: Mapping[str, Any]) -> None:
    secrets = [str(properties[name]) for name in _SECRETS if name in properties]
    secrets.append(str(properties.get("basic.auth.user.info", "")).partition(":")[2])
    for url in [*properties["url"].split(","), str(properties.get("proxy", ""))]:
        password = urlsplit(url.strip()).password or ""
        secrets += [password, unquote(password)]
    log.hide(secrets)
