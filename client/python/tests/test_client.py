"""The client against real Kafka, S3, NATS and workers."""

import asyncio
import datetime as dt
import inspect
import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

import cairn
from support import collection, eventually, foreign_topic, free_port, refused, run

ONES = [1.0] * 4


def test_matches_a_plain_map(client: cairn.Client, name: str) -> None:
    rng, model = np.random.default_rng(7), {}
    for step in range(8):
        ids, vectors = rng.integers(60, size=40), rng.normal(size=(40, 4)).astype("f4")
        client.put(ids, vectors, {"step": step})
        model.update({str(id): (v, step) for id, v in zip(ids, vectors, strict=True)})
        gone = rng.integers(60, size=10)
        client.delete(gone)
        model = {id: row for id, row in model.items() if int(id) not in gone}
        if step == 4:
            run("cairn", "build", name)
        query = rng.normal(size=4)
        distances = {id: np.sum((v - query) ** 2) for id, (v, _) in model.items()}
        hits = client.search(query, k=100, exact=True)
        assert hits.ids == sorted(model, key=lambda id: distances[id])
        assert hits[0].distance == pytest.approx(distances[hits[0].id], rel=1e-4)
    rows = client.get(range(60))
    assert {r.id: (r.vector.tolist(), r.fields["step"]) for r in rows if r} == {
        id: (v.tolist(), step) for id, (v, step) in model.items()
    }
    assert [row is None for row in rows] == [str(id) not in model for id in range(60)]
    status = client.status()
    assert (status.rows, status.dim, status.partitions, status.rejected) == (len(model), 4, 3, 0)
    assert client.search(ONES, snapshot=status.snapshot).snapshot == status.snapshot > 0


def test_fields_and_filters(client: cairn.Client) -> None:
    noon = dt.datetime(2024, 5, 6, 12)
    frame = pl.DataFrame(
        {
            "id": ["a", "b"],
            "vector": [ONES, [2, 2, 2, 2]],
            "colour": pl.Series(["red", "blå"], dtype=pl.Categorical),
            "big": pl.Series([2**64 - 1, None], dtype=pl.UInt64),
            "price": [0.5, float("nan")],
            "sold": [True, False],
            "tags": [["x", "y"], None],
            "at": [noon, noon + dt.timedelta(days=1)],
        }
    )
    client.put_table(frame)
    assert [row.fields for row in client.get(["a", "b"]) if row] == [
        {
            "colour": "red",
            "big": 2**64 - 1,
            "price": 0.5,
            "sold": True,
            "tags": ["x", "y"],
            "at": "2024-05-06T12:00:00Z",
        },
        {"colour": "blå", "sold": False, "at": "2024-05-07T12:00:00Z"},
    ]
    for late in (noon, np.datetime64(noon), dt.date(2024, 5, 7)):
        assert client.search(ONES, filter={"at": {"$gt": late}}).ids == ["b"]
    assert client.search(ONES, filter={"colour": {"$in": np.array(["blå"])}}).ids == ["b"]
    near = client.search(ONES, max_distance=1, fields=["colour"])
    assert near == [cairn.Hit("a", 0, {"colour": "red"})]


def test_splits_what_is_too_large() -> None:
    vectors = np.random.default_rng(1).normal(size=(1500, 512)).astype("f4")
    with collection("--dim", "512") as name, cairn.Client(name, timeout=120) as client:
        receipt = client.put(range(1500), vectors, {"text": "x" * 2000})
        assert sum(receipt.values()) > 6
        found = client.search_many(vectors[:1100], k=3, fields=["text"], exact=False)
        assert [hits[0].id for hits in found] == [str(i) for i in range(1100)]
        assert np.array_equal([row.vector for row in client.get(range(1500)) if row], vectors)
        hits = client.search(vectors[0], k=1000, fields=["text"])
        assert [len(hit.fields["text"]) for hit in hits] == [2000] * 1000


def test_a_topic_with_a_low_limit() -> None:
    topic = foreign_topic(**{"max.message.bytes": "20000"})
    flags = ("--dim", "4", "--topic", topic, "--writable")
    with collection(*flags) as name, cairn.Client(name, timeout=120) as client:
        order = np.arange(5000)
        client.put(order % 10, np.ones((5000, 4)), {"order": order})
        with refused("limit_exceeded", "max.message.bytes"):
            client.put(0, ONES, {"text": "x" * 30000})
        assert [row.fields["order"] for row in client.get(range(10)) if row] == [*order[-10:]]


def test_routes_like_the_go_client(client: cairn.Client, name: str) -> None:
    client.put(range(50), np.ones((50, 4)))
    before = client.status().offsets
    run("cairn", "delete", name, "7")
    after = json.loads(run("cairn", "status", name, "--json"))
    assert after["rows"] == 49
    ((partition, next),) = client.put(7, ONES).items()
    assert next == before[partition] + 2


def test_live_recall(client: cairn.Client) -> None:
    client.put(range(20), np.arange(80).reshape(20, 4))
    assert client.status().live_recall == {"recall": None, "queries": 0}
    client.search(ONES)
    eventually(lambda: client.status().live_recall == {"recall": 1.0, "queries": 1})


def test_receipts(client: cairn.Client, name: str) -> None:
    receipt = client.put("a", ONES)
    with cairn.Client(name, timeout=120, read_own_writes=False) as other:
        assert other.search(ONES, after=json.loads(json.dumps(receipt))).ids == ["a"]
        with refused("timeout", "partition 0|within"):
            other.search(ONES, after={0: 10**6}, timeout=0.3)
    assert client.put([], []) == client.delete([]) == {}
    assert (client.search_many([]), client.get([])) == ([], [])


def test_threads_and_running_loops(client: cairn.Client, name: str) -> None:
    def round_trip(i: int) -> list[str]:
        client.put(i, [i, 0, 0, 0])
        return client.search([i, 0, 0, 0], k=1).ids

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(round_trip, range(16))) == [[str(i)] for i in range(16)]

    waiting = cairn.AsyncClient(name, timeout=120)

    async def notebook_cell(i: int) -> None:
        assert round_trip(i) == [str(i)]
        async with waiting:
            await waiting.delete(i)
            found = await asyncio.gather(*(waiting.search([i, 0, 0, 0], k=1) for _ in range(20)))
        assert [hits.ids for hits in found] == [["15"]] * 20

    for i in (100, 200):
        asyncio.run(notebook_cell(i))


def test_a_collection_made_again() -> None:
    name = f"again-{os.getpid()}"
    with cairn.Client(name, timeout=120) as client:
        with collection("--dim", "4", "--partitions", "2", name=name):
            for _ in range(3):
                client.put(range(10), np.ones((10, 4)))
            assert client.status().rows == 10
        with collection("--dim", "2", "--partitions", "2", name=name):
            client.put("new", [1, 2])
            assert client.search([1, 2]).ids == ["new"]


def test_errors_name_the_cause(client: cairn.Client, name: str) -> None:
    with refused("bad_request", "row 0: vector has 3 dimensions"):
        client.put(1, [1, 2, 3])
    with refused("bad_request", "row 1: .*NaN"):
        client.put([1, 2], [ONES, [np.nan] * 4])
    assert client.status().rows == 0
    with refused("bad_request", "3 dimensions"):
        client.search([1, 2, 3])
    with refused("bad_request", "query 1: .*NaN"):
        client.search_many([ONES, [np.nan] * 4])
    with refused("bad_request", "search_many a matrix"):
        client.search([ONES, ONES])
    with refused("limit_exceeded", "10,?000"):
        client.search(ONES, k=20000)
    with pytest.raises(TypeError, match="filters"):
        client.search(ONES, filters={})
    with refused("bad_request", "not a collection's name"):
        cairn.Client("a.>")
    with refused("not_found", "cairn create"), cairn.Client("missing") as missing:
        missing.search(ONES)
    config = cairn.Config(kafka=f"127.0.0.1:{free_port()}")
    with refused("unavailable", "Kafka at .*CAIRN_KAFKA"), cairn.Client(name, config) as cut_off:
        cut_off.put(1, ONES)


def test_the_plain_client_has_the_methods_of_the_async_one() -> None:
    def arguments(kind: type) -> dict[str, object]:
        public = (name for name in ("__init__", *dir(kind)) if name == "__init__" or name[0] != "_")
        return {name: inspect.signature(getattr(kind, name)).parameters for name in public}

    assert arguments(cairn.Client) == arguments(cairn.AsyncClient)
    assert "RowError" in str(cairn.Client.put.__doc__)
