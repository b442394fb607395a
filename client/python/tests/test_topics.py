"""Whose topic it is, and the keys and ids that clients must agree on."""

import json
import random
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cairn
from support import collection, consumed, foreign_topic, produce, refused, run


def test_a_topic_that_is_someone_elses() -> None:
    topic, name = foreign_topic(), f"py-{uuid.uuid4().hex[:8]}"
    produce(topic, [{"id": "a", "vector": [1], "n": 1, "secret": "x"}])
    with cairn.connect(timeout=120) as db:
        client = db.create(name, 1, topic=topic, exclude_columns=["secret"], null_vector="clear")
        status = client.status(after=client.latest())
        assert status.read_only
        assert (status.exclude_columns, status.null_vector) == (["secret"], "clear")
        for write in (
            lambda: client.put("b", [1]),
            lambda: client.put_table({"id": ["b"], "vector": [[1]]}),
            lambda: client.patch("a", {"n": 2}),
            lambda: client.delete("a"),
            lambda: client.delete(filter={"n": 9}),
            lambda: client.delete(all=True),
        ):
            with refused("read_only", f"only reads topic {topic}.*writable"):
                write()
        assert client.latest() == {0: 1}
        assert client.get("a")[0].fields == {"n": 1}

        db.drop(name)
        client = db.create(name, 1, topic=topic, writable=True, from_start=True)
        client.patch("a", {"n": 2})
        assert client.get("a")[0].fields == {"n": 2, "secret": "x"}
        db.drop(name, delete_topic=True)


def awkward_ids() -> list[str]:
    ids = ["7", "a/b", "é", '"a"', ' "a" ', '"a', '"a" b', "{}", "{", '{"', '{"id":"a"}', "[1]"]
    ids += ['{ "a":NaN}', ' {"a":1}', ' {"a":1', '"\\ud800"', '"\n"', "null", '{"$oid":"a"}']
    ids += ['{"$x":1}', '{"$date":"2024-01-01T00:00:00Z"}', '{"$']
    ids += ["Struct{id=1}", "Struct{}", "Struct{id=1", " Struct{id=1}", "\0", "\0\0\0\0\1{}"]
    ids += ["abc\1", "é\1\1", "abcdefg\x1f", "abcd\1", "abc\n", "abc\x7f", "\0<\u2028\x7f\b\f/"]
    rng = random.Random(1)
    pieces = ['"', "{", "}", " ", "\\", "\0", "\1", "\t", "a", "é", "Struct{", "a=", '"a":1']
    ids += ["".join(rng.choices(pieces, k=rng.randint(1, 5))) for _ in range(300)]
    return sorted(set(ids))


@pytest.mark.parametrize("column", ["", "_id", "tenant,sku"])
def test_keys_are_the_go_clients(column: str, tmp_path: Path) -> None:
    """Compaction keeps a row under one key beside its tombstone under another."""
    ids, file = awkward_ids(), tmp_path / "rows.jsonl"
    file.write_text("".join(json.dumps({"id": id, "vector": [1]}) + "\n" for id in ids))
    with (
        collection("--dim", "1", "--keyed", "--id-column", column) as name,
        cairn.Client(name, timeout=120) as client,
    ):
        run("cairn", "load", name, file, "--id-column", "id")
        client.put(ids, np.full((len(ids), 1), 2))
        stored = {row.id: row.vector[0] for row in client.rows(return_vectors=True)}
        ends = client.delete(ids)
        keys = [message.key() for message in consumed(f"cairn.{name}", ends)]
        assert keys == keys[: len(ids)] * 3
        assert stored == dict.fromkeys(ids, 2)
        assert (client.count(), client.status().rejected) == (0, 0)


@pytest.mark.parametrize("flags", [[], ["--keyed"]], ids=["batches", "keyed"])
def test_conditional_deletes_are_the_go_clients(flags: list[str]) -> None:
    def written(delete: Any) -> list[Any]:
        with (
            collection("--dim", "1", "--partitions", "2", *flags) as name,
            cairn.Client(name, timeout=120) as client,
        ):
            start = client.put(range(9), np.ones((9, 1)), {"n": range(9)})
            delete(name, client)
            messages = consumed(f"cairn.{name}", client.latest())
        return [
            (m.partition(), m.key(), {n: value for n, value in row.items() if value})
            for m in messages
            if m.offset() >= start[m.partition()]
            for row in (pa.ipc.open_stream(m.value()).read_all().to_pylist() if m.value() else [{}])
        ]

    def python(_: str, client: cairn.Client) -> None:
        client.delete(filter={"n": {"$lt": 5}})
        client.delete(5)
        client.delete(all=True)

    def go(name: str, _: cairn.Client) -> None:
        run("cairn", "delete", name, "--filter", '{"n": {"$lt": 5}}')
        run("cairn", "delete", name, "5")
        run("cairn", "delete", name, "--all")

    deletes = written(python)
    assert deletes == written(go)
    assert len(deletes) == 10


@pytest.mark.parametrize("flags", [[], ["--keyed"]], ids=["batches", "keyed"])
def test_a_composite_key(flags: list[str], tmp_path: Path) -> None:
    data = {"id": [8, 9], "vector": [[1.0], [2.0]], "tenant": [1, 2], "sku": ["a/b", "5%"]}
    expected = {
        "1/a%2Fb": {"tenant": 1, "sku": "a/b", "id_": 8},
        "2/5%25": {"tenant": 2, "sku": "5%", "id_": 9},
    }
    with (
        collection("--dim", "1", "--id-column", "tenant,sku", *flags) as name,
        cairn.Client(name, timeout=120) as client,
    ):

        def taken() -> dict[str, Any]:
            rows = {row.id: row.fields for row in client.rows(after=client.latest())}
            client.delete(list(rows))
            assert client.count() == 0
            return rows

        pq.write_table(pa.table(data), tmp_path / "rows.parquet")
        run("cairn", "load", name, tmp_path / "rows.parquet")
        assert taken() == expected
        indexed = pd.DataFrame(data).set_index(["tenant", "sku"])
        for frame in (pa.table(data), pl.DataFrame(data), pd.DataFrame(data), indexed):
            client.put_table(frame)
            assert taken() == expected

        # An id that is given stays, whatever the parts say, and so it does through an export.
        client.put("own", [1], {"tenant": 1, "sku": "b"})
        run("cairn", "build", name)
        run("cairn", "export", name, tmp_path / "export.parquet")
        assert taken() == {"own": {"tenant": 1, "sku": "b"}}
        for read in (pq.read_table, pd.read_parquet):
            client.put_table(read(tmp_path / "export.parquet"))
            assert taken() == {"own": {"tenant": 1, "sku": "b"}}

        client.put_table(data)
        client.put_table({"tenant": [1], "sku": ["a/b"], "_deleted": [True]})
        assert list(taken()) == ["2/5%25"]
        with refused("bad_request", "row 1: id column 'sku' is null"):
            client.put_table(data | {"sku": ["a", None]})
        with refused("bad_request", "no column 'tenant,sku'"):
            client.put_table({"sku": ["a"], "vector": [[1]]})
        assert client.status().rejected == 0
