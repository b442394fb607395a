"""The protocol's replies, as the calls return them."""

import dataclasses

import numpy as np

from ._nats import Json
from ._types import Hit, Hits, Page, Row, Status


def _hit(found: Json) -> Hit:
    vector = np.array(found["vector"], np.float32) if "vector" in found else None
    fields = found.get("fields") or {}
    return Hit(found["id"], float(found["distance"]), fields, vector, found.get("group"))


def hits(result: Json, reply: Json) -> Hits:
    found = Hits(map(_hit, result.get("hits") or []))
    found.snapshot, found.offsets = reply["snapshot"], reply["offsets"].copy()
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


def status(reply: Json) -> Status:
    for name in ("calibration", "problems", "missing_shards", "fields"):
        reply[name] = reply.get(name) or []
    # An older worker sends fewer.
    known = (field.name for field in dataclasses.fields(Status))
    return Status(**{name: reply[name] for name in known if name in reply})
