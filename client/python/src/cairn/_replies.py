"""The protocol's replies, as the calls return them."""

import dataclasses
import math
from typing import Any

import numpy as np

from ._nats import Json
from ._offsets import Offsets
from ._types import Hit, Hits, Page, Row, Status

# The most rows that a page may have.
MAX_ROWS = 10_000


class _OpenHit:
    """A Hit before it is frozen. Filling a frozen dataclass takes three times as long."""

    __slots__ = Hit.__slots__


def hits(result: Json, reply: Json, offsets: Offsets) -> Hits:
    found = Hits()
    for given in result.get("hits") or ():
        hit: Any = _OpenHit()
        hit.id, hit.distance = given["id"], float(given["distance"])
        hit.fields, hit.group = given.get("fields") or {}, given.get("group")
        hit.vector = np.array(given["vector"], np.float32) if "vector" in given else None
        hit.__class__ = Hit
        found.append(hit)
    found.snapshot, found.offsets = reply["snapshot"], offsets
    found.missing_shards = reply.get("missing_shards") or []
    return found


def page(reply: Json) -> Page:
    rows = Page(
        Row(row["id"], np.array(row.get("vector", ()), np.float32), row.get("fields") or {})
        for row in reply.get("rows") or []
    )
    rows.cursor = reply.get("cursor")
    rows.snapshot, rows.offsets = reply["snapshot"], reply["offsets"]
    return rows


class Paging:
    """The cursor and size of a listing's next page. The size is 0 once there is none."""

    def __init__(self, limit: int | None) -> None:
        self.cursor: str | None = None
        self.left = math.inf if limit is None else limit
        self.size = int(min(MAX_ROWS, self.left))

    def advance(self, page: Page) -> None:
        self.cursor, self.left = page.cursor, self.left - len(page)
        # A page ends where the message is full, and rows found for it beyond that are wasted.
        wanted = min(max(2 * len(page), 1), MAX_ROWS, self.left)
        self.size = 0 if page.cursor is None else int(wanted)


def status(reply: Json) -> Status:
    for name in ("calibration", "problems", "missing_shards", "fields"):
        reply[name] = reply.get(name) or []
    # An older worker sends fewer.
    known = (field.name for field in dataclasses.fields(Status))
    return Status(**{name: reply[name] for name in known if name in reply})
