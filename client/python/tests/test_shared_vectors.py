"""The test vectors that the Go client is held to. These need no servers."""

import base64
import dataclasses
import json
from typing import Any

import pyarrow as pa
import pytest

import cairn
from cairn import _kafka, _link, _messages, _nats, _rows, _tables
from support import ROOT, STATUS, refused

VECTORS = json.loads((ROOT / "client" / "testdata" / "protocol.json").read_text())


def test_routing() -> None:
    for case in VECTORS["routing"]:
        for count, partition in case["partitions"].items():
            rows = _tables.from_arrays(case["id"], [1], None)
            routed = _messages.route(rows, int(count), int(count) + 1)
            assert [home for home, _ in routed] == [partition], case


def decoded(value: bytes) -> list[dict[str, Any]]:
    rows = pa.ipc.open_stream(value).read_all().to_pylist()
    return [
        {"id": row["id"], "_deleted": True}
        if row.pop("_deleted", None)
        else {name: value for name, value in row.items() if value is not None}
        for row in rows
    ]


@pytest.mark.parametrize("case", VECTORS["messages"])
def test_messages(case: dict[str, Any]) -> None:
    rows = [
        {"id": r["id"], "vector": r.get("vector"), "_deleted": r.get("deleted")}
        | r.get("fields", {})
        for r in case["rows"]
    ]
    table = _tables.from_frame(pa.Table.from_struct_array(pa.array(rows)), "id", "vector", STATUS)
    (block,) = _rows.blocks(table, dataclasses.replace(STATUS, dim=case["dim"], metric="l2"))
    (value,) = _messages.messages(block, _kafka.MESSAGE_BYTES)
    assert decoded(value) == decoded(base64.b64decode(case["value"]))


@pytest.mark.parametrize("case", VECTORS["searches"])
def test_searches(case: dict[str, Any], monkeypatch: pytest.MonkeyPatch) -> None:
    requests = []

    async def read(cluster: object, name: str, operation: str, body: Any, *rest: Any) -> Any:
        requests.append(json.loads(_nats.encode(body)))
        return {"incarnation": "first"} | case["reply"]

    async def max_payload(_: object) -> int:
        return 1 << 20

    monkeypatch.setattr(_nats, "read", read)
    monkeypatch.setattr(_link.Cluster, "max_payload", max_payload)
    query, reply = dict(case["query"]), case["reply"]
    with cairn.Client("c") as client:
        if "vectors" in query:
            error = reply["results"][1]["error"]
            with refused(error["code"], f"query 1: {error['message']}"):
                client.search_many(query.pop("vectors"), **query)
        else:
            hits = client.search(**query)
            assert [{"id": h.id, "distance": h.distance} for h in hits] == reply["results"][0][
                "hits"
            ]
            assert hits.snapshot == reply["snapshot"]
    assert requests == [{"k": 10} | case["request"]]
