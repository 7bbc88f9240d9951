"""A small shop whose search is fair. It follows the advice of docs/search-service.md.

stream-ranker run --depth 4 --reply-topics replies
STREAM_RANKER_REPLY_TOPIC=replies uvicorn examples.shop:app
curl 'localhost:8000/search?q=Red+Shoes&visitor=ann'
"""

import csv
import os
import unicodedata
import zlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated, Any

from fastapi import FastAPI, Query

from stream_ranker.client import Answer, AsyncRanker

PAGE_SIZE = 4
SOLD_OUT = {"brick-boot"}
SPONSORED = {"desk lamp": {"ad-smart-bulb": 1}}
CONTROL_PERCENT = 10
REMEMBERED = 10_000

with Path(__file__).with_name("shop.csv").open(encoding="utf-8") as file:
    CATALOGUE = list(csv.DictReader(file))

ranker = AsyncRanker(timeout=float(os.environ.get("SHOP_TIMEOUT", "0.1")))
# With more than one process, keep these in your session store, and let them expire.
shown: dict[tuple[str, str], Answer] = {}


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    async with ranker:
        yield


app = FastAPI(lifespan=lifespan)


def normalised(text: str) -> str:
    """Spellings of one search share one ledger."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def search_engine(query: str) -> dict[str, float]:
    """Stands in for yours: ids and scores, best first."""
    return {row["item"]: float(row["score"]) for row in CATALOGUE if row["query"] == query}


def in_control_group(visitor: str) -> bool:
    return zlib.crc32(f"fair-ranking:{visitor}".encode()) % 100 < CONTROL_PERCENT


async def answer_for(visitor: str, query: str) -> Answer:
    """Asks once for a visitor's search, so that a refresh or the next page books nothing."""
    if (visitor, query) not in shown:
        scores = search_engine(query)
        answer = await ranker.rank(
            query,
            candidates=scores,
            exclude=SOLD_OUT,
            pinned=SPONSORED.get(query),
            policy={"depth": PAGE_SIZE},
            length=100,
            holdout=in_control_group(visitor),
        )
        if len(shown) >= REMEMBERED:
            del shown[next(iter(shown))]
        shown.setdefault((visitor, query), answer)
    return shown[visitor, query]


@app.get("/search")
async def search(
    q: Annotated[str, Query(max_length=200)],
    visitor: Annotated[str, Query(max_length=100)],
    page: Annotated[int, Query(ge=1)] = 1,
) -> dict[str, Any]:
    answer = await answer_for(visitor, normalised(q))
    items = answer.ranking[(page - 1) * PAGE_SIZE : page * PAGE_SIZE]
    return {"items": items, "status": answer.status, "impression_id": answer.impression_id}
