"""Patches, and rows without vectors."""

import asyncio
import copy
import dataclasses
import random
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import cairn
from cairn import _messages, _rows, _tables
from support import STATUS, collection, refused, run

ONES, TWOS = [1.0] * 4, [2.0] * 4


def merged(old: Any, patch: dict[str, Any]) -> dict[str, Any]:
    """JSON Merge Patch, except that a row holds no empty object."""
    new = dict(old) if isinstance(old, dict) else {}
    for name, value in patch.items():
        if not isinstance(value, dict):
            new[name] = value
        elif (inner := merged(new.get(name), value)) or isinstance(new.get(name), dict):
            new[name] = inner or None
    return {name: value for name, value in new.items() if value is not None}


def flat(fields: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    out = {}
    for name, value in fields.items():
        out |= (
            flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
        )
    return out


def random_fields(rng: random.Random, depth: int = 0) -> dict[str, Any]:
    values = [None, rng.randrange(9), rng.choice("xyz"), ["t"], [], [1, 2], True]
    fields = {
        name: random_fields(rng, depth + 1)
        if depth < 2 and rng.random() < 0.4
        else rng.choice(values)
        for name in rng.sample("abc", rng.randrange(4))
    }
    # These keep to one type, and so travel in columns of their own.
    for name, value in {"n": rng.randrange(9), "tags": ["p", "q"]}.items():
        if rng.random() < 0.5:
            fields[name] = rng.choice([None, value])
    return fields


def stored(client: cairn.Client) -> dict[str, Any]:
    rows = client.rows(return_vectors=True)
    return {r.id: (None if r.vector is None else r.vector.tolist(), r.fields) for r in rows}


def test_matches_a_plain_map(client: cairn.Client, name: str) -> None:
    rng, model = random.Random(3), {}
    for step in range(24):
        ids = [str(rng.randrange(12)) for _ in range(rng.choice([1, 3, 20]))]
        fields = [random_fields(rng) for _ in ids]
        vectors = [rng.choice([None, [rng.random() // 0.1] * 4]) for _ in ids]
        given = copy.deepcopy(fields)
        if step % 4 == 0:
            client.put(ids, vectors, given)
            client.delete(gone := str(rng.randrange(12)))
            model |= {id: (v, merged({}, f)) for id, v, f in zip(ids, vectors, fields, strict=True)}
            model.pop(gone, None)
        else:
            client.patch(ids, given, vectors)
            for id, vector, patch in zip(ids, vectors, fields, strict=True):
                if id in model:
                    model[id] = (vector or model[id][0], merged(model[id][1], patch))
        assert given == fields
        if step == 13:
            run("cairn", "build", name)
        assert stored(client) == {id: (v, flat(f)) for id, (v, f) in model.items()}, step
        assert set(client.search(ONES, k=20).ids) == {id for id in model if model[id][0]}
    status = client.status()
    assert status.rows_without_vector == sum(vector is None for vector, _ in model.values())
    assert status.rejected == 0


def test_columns_and_frames_remove_their_nulls(client: cairn.Client) -> None:
    old = {"year": 1, "price": 1.0, "lang": "en", "meta": {"a": 1, "b": 1, "c": 1}}
    change = {"year": [2, None], "price": [np.nan, 2.5], "meta": [{"a": 2, "b": None}, None]}
    forms = [change, pd.DataFrame(change), pl.DataFrame(change), pa.table(change)]
    for form in [*forms, {name: iter(values) for name, values in change.items()}]:
        client.put([1, 2], [ONES, ONES], [old, old])
        client.patch([1, 2], form)
        assert stored(client) == {
            "1": (ONES, {"year": 2, "lang": "en", "meta.a": 2, "meta.c": 1}),
            "2": (ONES, {"price": 2.5, "lang": "en"}),
        }, type(form)
    client.patch([1, 2], {"lang": None})
    client.patch(1, {"meta.a": None, "tags": ["x"]})
    client.patch(2, None, np.array(TWOS))
    assert stored(client) == {
        "1": (ONES, {"year": 2, "meta.c": 1, "tags": ["x"]}),
        "2": (TWOS, {"price": 2.5}),
    }
    # This is also one of the usual names of a vector.
    client.patch(2, pa.table({"embedding": [ONES]}))
    assert stored(client)["2"] == (TWOS, {"price": 2.5, "embedding": ONES})
    assert client.patch([], []) == {}


def test_two_writers_lose_nothing(client: cairn.Client, name: str) -> None:
    client.put("a", ONES, {"kept": True})

    async def writer(prefix: str) -> None:
        async with cairn.AsyncClient(name, timeout=120) as own:
            for i in range(25):
                await own.patch("a", {f"{prefix}{i}": i, "last": {prefix: i}})

    async def both() -> None:
        await asyncio.gather(writer("x"), writer("y"))

    asyncio.run(both())
    (row,) = client.get("a", after=client.latest())
    each = {f"{prefix}{i}": i for prefix in "xy" for i in range(25)}
    assert row.fields == each | {"kept": True, "last.x": 24, "last.y": 24}
    assert row.vector.tolist() == ONES


def test_a_patch_makes_no_row(client: cairn.Client) -> None:
    client.put("gone", ONES)
    client.delete("gone")
    client.patch(["gone", "never"], {"n": 1}, [ONES, None])
    assert client.get(["gone", "never"]) == [None, None]
    assert client.status().unapplied_patches == 2


def test_a_row_without_a_vector(client: cairn.Client) -> None:
    client.put("a", None, {"n": 1})
    for frame in (pa.table, pd.DataFrame, pl.DataFrame):
        client.put_table(frame({"id": ["b", "c"], "vector": [None, ONES], "n": [2, 3]}))
        client.put_table(frame({"id": ["d"], "embedding": [None]}))
        assert [row.vector is None for row in client.get([*"abcd"])] == [True, True, False, True]
    assert (client.count({"n": {"$lt": 3}}), client.search(ONES).ids) == (2, ["c"])
    assert client.status().rows_without_vector == 3
    with refused("bad_request", "vector"):
        client.search(like="a")
    client.patch("a", None, TWOS)
    client.put("c", None)
    assert client.search(ONES, fields="n") == [cairn.Hit("a", 4, {"n": 1})]


def test_a_bad_patch_sends_nothing(client: cairn.Client) -> None:
    with refused("bad_request", "row 1: vector has 2 dimensions"):
        client.patch([1, 2], {"n": 1}, [None, [1, 2]])
    with refused("bad_request", "row 1: fields are over the limit"):
        client.patch([1, 2], [{}, {f"{i:0200}": None for i in range(3000)}])
    with refused("bad_request", "row 0 is ndarray"):
        client.patch([1, 2], np.ones((2, 4)))
    assert not any(client.latest().values())
    with collection("--dim", "4", "--keyed") as name, cairn.Client(name, timeout=120) as keyed:
        with refused("bad_request", "keyed collection takes no patches"):
            keyed.patch("a", {"n": 1})
        assert not any(keyed.latest().values())


@pytest.mark.parametrize("vectors", [None, [None] * 99 + [[1.0] * 1536]], ids=["none", "one"])
def test_a_patch_pays_for_no_vector_that_it_lacks(vectors: Any) -> None:
    status = dataclasses.replace(STATUS, dim=1536)
    (block,) = _rows.blocks(_tables.patches(range(100), {"n": 1}, vectors), status)
    (value,) = _messages.messages(block, 1 << 20)
    assert len(value) < 2 * 4 * 1536
