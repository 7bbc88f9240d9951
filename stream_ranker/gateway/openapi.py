"""The OpenAPI document. Its schemas are made from the message types."""

from typing import Any

import msgspec

from stream_ranker import __version__
from stream_ranker.client import Answer
from stream_ranker.messages.feedback import Feedback
from stream_ranker.messages.types import Impression

from . import bounds

Json = dict[str, Any]

_SCHEMAS = "#/components/schemas/"
EXAMPLE = {
    "query_id": "red shoes",
    "candidates": {"scarlet-runner": 0.92, "cherry-loafer": 0.91, "ruby-pump": 0.89},
}


class Failure(msgspec.Struct):
    """Why a request was not served."""

    cause: str


class Receipt(msgspec.Struct):
    """How many events Kafka has. Those about no item of a page are passed over."""

    accepted: int


def document() -> Json:
    events = {"anyOf": [_named("Feedback"), _named("UbiEvent"), _named("MetarankEvent")]}
    many = {"type": "array", "items": events, "maxItems": bounds.FEEDBACK_EVENTS}
    rank = _post(
        "rank",
        "Get the page to show for one search.",
        {"schema": _named("Impression"), "example": EXAMPLE},
        {"200": _json("A page: the workers', or else a fallback.", "Answer")},
    )
    rank["post"]["parameters"] = [
        {
            "name": "traceparent",
            "in": "header",
            "description": "A W3C trace context, which travels on to the ranking's record.",
            "schema": {"type": "string"},
        }
    ]
    feedback = _post(
        "feedback",
        "Record what visitors did with items of a page.",
        {
            "schema": {"anyOf": [events, many]},
            "example": {"impression_id": "r-1", "item": "ruby-pump", "action": "click"},
        },
        {"202": _json("Kafka has the events.", "Receipt")},
    )
    return {
        "openapi": "3.1.0",
        "info": {"title": "stream-ranker", "version": __version__},
        "paths": {
            "/v1/rank": rank,
            "/v1/feedback": feedback,
            "/healthz": _get("health", {"200": "The gateway is alive."}),
            "/readyz": _get(
                "readiness", {"200": "It is in service.", "503": "It starts or stops."}
            ),
            "/metrics": _get("metrics", {"200": "Metrics for Prometheus."}),
        },
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
        },
    }


def _schemas() -> Json:
    """The types' own schemas, with what is different over HTTP."""
    types = (Impression, Answer, Feedback, Failure, Receipt)
    _, schemas = msgspec.json.schema_components(types, ref_template=_SCHEMAS + "{name}")
    an_id = {"type": ["string", "integer"], "minLength": 1}

    impression = schemas["Impression"]
    impression["required"] = ["query_id"]
    impression["properties"]["query_id"] = an_id | {"description": "What was searched for."}
    impression["properties"]["impression_id"]["description"] = "Default: a random one."
    impression["properties"]["timeout_ms"] = {
        "description": "How long to wait for the workers before giving the fallback. "
        f"More than {bounds.LONGEST_WAIT_SECONDS * 1000:g} counts as that.",
        "anyOf": [{"type": "number", "minimum": 0}, {"type": "null"}],
    }

    answer = schemas["Answer"]
    answer["properties"]["is_fallback"] = {"type": "boolean"}
    answer["required"] = list(answer["properties"])

    feedback = schemas["Feedback"]["properties"]
    for name in ("impression_id", "item", "action"):
        feedback[name] |= {"type": ["string", "integer"], "minLength": 1}
    feedback["action"]["type"].append("null")
    feedback["simulated"]["type"] = ["boolean", "null"]
    for name, key in (("UbiEvent", "action_name"), ("MetarankEvent", "event")):
        schemas[name] = {"type": "object", "required": [key], "description": "As it is logged."}
    return schemas


def _post(name: str, summary: str, body: Json, success: Json) -> Json:
    failures = {
        "400": "The request is wrong.",
        "401": "The key is missing or wrong.",
        "408": "The request arrived too slowly.",
        "413": "The body is too large.",
        "503": "It cannot be served now. Try again.",
    }
    return {
        "post": {
            "operationId": name,
            "summary": summary,
            "security": [{"key": []}, {}],
            "requestBody": {"required": True, "content": {"application/json": body}},
            "responses": success | {code: _json(why, "Failure") for code, why in failures.items()},
        }
    }


def _get(name: str, meanings: dict[str, str]) -> Json:
    text = {"text/plain": {"schema": {"type": "string"}}}
    responses = {code: {"description": why, "content": text} for code, why in meanings.items()}
    return {"get": {"operationId": name, "responses": responses}}


def _json(description: str, name: str) -> Json:
    return {"description": description, "content": {"application/json": {"schema": _named(name)}}}


def _named(name: str) -> Json:
    return {"$ref": _SCHEMAS + name}
