"""One data model by every road, and the operations by filter."""

import asyncio
import datetime as dt
import random
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cairn
from support import collection, produce, refused, run

ROWS = 120
NOON = dt.datetime(2024, 5, 1, 12, tzinfo=dt.UTC)


def random_fields(rng: random.Random) -> dict[str, Any]:
    def maybe(value: Any) -> Any:
        return None if rng.random() < 0.25 else value

    zone = dt.timezone(dt.timedelta(hours=rng.choice([0, 2, -5])))
    return {
        "rating": maybe(rng.randrange(40, 50) / 10),
        "groups": maybe([maybe(rng.randrange(5)) for _ in range(rng.randrange(4))]),
        "at": maybe((NOON + dt.timedelta(hours=rng.randrange(-6, 6))).astimezone(zone).isoformat()),
        "meta": maybe({"lang": maybe(rng.choice(["en", "de"])), "page": {"n": rng.randrange(3)}}),
        "parts": maybe([{"score": maybe(rng.randrange(3) / 10)} for _ in range(rng.randrange(3))]),
    }


def as_stored(row: dict[str, Any]) -> dict[str, Any]:
    meta, parts = row["meta"] or {"lang": None, "page": {"n": None}}, row["parts"]
    flat = row | {"meta": None, "meta.lang": meta["lang"], "meta.page.n": meta["page"]["n"]}
    flat["parts"] = parts and [{} if part["score"] is None else part for part in parts]
    return {name: value for name, value in flat.items() if value is not None}


FILTERS = [
    ({"rating": {"$gte": 4.7}}, lambda row: row.get("rating", 0) >= 4.7),
    ({"groups": 3}, lambda row: 3 in row.get("groups", [])),
    (
        {"at": {"$lt": NOON}},
        lambda row: "at" in row and dt.datetime.fromisoformat(row["at"]) < NOON,
    ),
    ({"meta.lang": {"$ne": "en"}}, lambda row: row.get("meta.lang") != "en"),
    ({"parts.score": np.float32(0.1)}, lambda row: {"score": 0.1} in row.get("parts", [])),
]


@pytest.mark.parametrize("flags", [[], ["--keyed"]], ids=["batches", "keyed"])
def test_every_road_stores_the_same(flags: list[str], tmp_path: Path) -> None:
    rng = random.Random(len(flags))
    fields = [random_fields(rng) for _ in range(ROWS)]
    vectors = np.arange(2.0 * ROWS).reshape(ROWS, 2)

    def rows(road: str) -> list[dict[str, Any]]:
        return [
            {"id": f"{road}-{i}", "vector": vectors[i].tolist(), "road": road} | row
            for i, row in enumerate(fields)
        ]

    def narrow(road: str) -> Any:
        table = pa.Table.from_pylist(rows(road))
        for name, kind in {
            "rating": pa.float32(),
            "parts": pa.list_(pa.struct({"score": pa.float32()})),
        }.items():
            table = table.drop_columns(name).append_column(name, table[name].cast(kind))
        return table

    flags = ["--dim", "2", "--partitions", "3", *flags]
    with collection(*flags) as name, cairn.Client(name, timeout=120) as client:
        columns = {field: [row[field] for row in fields] for field in fields[0]}
        client.put([f"put-{i}" for i in range(ROWS)], vectors, columns | {"road": "put"})
        client.put_table(narrow("arrow"))
        client.put_table(pl.DataFrame(narrow("polars")))
        client.put_table(pd.DataFrame(rows("pandas")))
        pq.write_table(narrow("file"), tmp_path / "rows.parquet")
        run("cairn", "load", name, tmp_path / "rows.parquet")
        produce(f"cairn.{name}", rows("json"))

        after, want = client.latest(), [as_stored(row) for row in fields]
        for road in ("put", "arrow", "polars", "pandas", "file", "json"):
            got = {row.id: row.fields for row in client.rows({"road": road}, after=after)}
            assert got == {f"{road}-{i}": row | {"road": road} for i, row in enumerate(want)}, road
            for filter, passes in FILTERS:
                assert client.count(filter | {"road": road}) == sum(map(passes, want)), filter

        # A delete by filter sees the writes of the other producers too.
        with cairn.Client(name, timeout=120) as other:
            receipt = other.delete(filter={"road": {"$ne": "put"}})
        assert isinstance(receipt, cairn.Deleted)
        assert receipt.rows == 5 * ROWS
        assert client.count(after=receipt) == ROWS


def test_values_that_no_one_type_holds(client: cairn.Client) -> None:
    values = [1, "one", [2**64 - 1, None, NOON], {"a": [{"b": True}]}, NOON.date(), np.float32(4.7)]
    client.put(range(6), np.eye(6, 4) + 1, {"x": values, "meta": {"source": "wiki"}})
    assert [row and row.fields for row in client.get(range(6), fields="x")] == [
        {"x": 1},
        {"x": "one"},
        {"x": [2**64 - 1, None, "2024-05-01T12:00:00Z"]},
        {"x.a": [{"b": True}]},
        {"x": "2024-05-01T00:00:00Z"},
        {"x": 4.7},
    ]
    assert client.count({"meta.source": "wiki"}) == 6
    assert client.status().fields == ["meta.source", "x", "x.a", "x.a.b"]


def test_conditions_on_one_member_of_a_list(client: cairn.Client) -> None:
    def stock(*pairs: tuple[str, str]) -> dict[str, Any]:
        return {"stock": [{"colour": colour, "size": size} for colour, size in pairs]}

    client.put([1, 2], np.ones((2, 4)), [stock(("red", "S"), ("blue", "L")), stock(("red", "L"))])
    assert client.count({"stock.colour": "red", "stock.size": "L"}) == 2
    both = {"stock": {"$elemMatch": {"colour": "red", "size": "L"}}}
    assert client.search(np.ones(4), filter=both).ids == ["2"]
    assert client.delete(filter=both).rows == 1
    assert [(row.id, row.vector) for row in client.rows()] == [("1", None)]


def test_searches_and_pages(client: cairn.Client) -> None:
    vectors = np.arange(9.0)[:, None] * [1, 0, 0, 0]
    client.put(range(9), vectors, {"doc": [i // 3 for i in range(9)]})
    assert client.search(like=[2, 4], k=3).ids == ["3", "1", "5"]
    hits = client.search(vectors[0], 2, group_by="doc", group_size=2, return_vectors=True)
    assert [(hit.id, hit.group) for hit in hits] == [("0", 0), ("1", 0), ("3", 1), ("4", 1)]
    assert np.array_equal(hits[3].vector, vectors[4])
    assert client.search(vectors[0], 2, page_after=hits[3], fields="*") == [
        cairn.Hit("5", 25, {"doc": 1}),
        cairn.Hit("6", 36, {"doc": 2}),
    ]
    first = client.page({"id": {"$lt": 5}}, limit=3)
    second = client.page({"id": {"$lt": 5}}, cursor=first.cursor)
    assert sorted(row.id for row in first + second) == list("01234")
    assert second.cursor is None

    async def listed() -> list[cairn.Row]:
        async with cairn.AsyncClient(client.status().name) as other:
            return [row async for row in other.rows(limit=4, return_vectors=True)]

    assert [row.vector[0] == int(row.id) for row in asyncio.run(listed())] == [True] * 4
    for empty in (None, {}, {"$and": []}):
        with refused("bad_request", "all=True"):
            client.delete(filter=empty)
    client.delete(all=True)
    assert list(client.rows()) == []


def test_replies_larger_than_a_message(client: cairn.Client) -> None:
    texts = [str(i % 10) * 2200 for i in range(499)] + ["\1" * 500_000]
    client.put(range(500), np.arange(500.0)[:, None] * [1, 0, 0, 0], {"text": texts})
    hits = client.search([0, 0, 0, 0], 500, fields="text")
    assert [hit.fields["text"] for hit in hits] == texts
    assert sorted(row.fields["text"] for row in client.rows()) == sorted(texts)
