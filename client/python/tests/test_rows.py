"""What users hand in becomes the right rows, or a clear refusal. These need no servers."""

import datetime as dt
import pickle
import uuid
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import cairn
from cairn import _arguments, _messages, _rows, _tables
from support import STATUS, refused

MATRIX = np.array([[1, 2], [3, 4], [5, 6]])
ROWS = [{"id": str(i), "vector": v} for i, v in enumerate(MATRIX.tolist())]


def sent(table: Any) -> list[dict[str, Any]]:
    return [row for block in _rows.blocks(table, STATUS) for row in block.to_pylist()]


@pytest.mark.parametrize(
    "vectors",
    [
        *(MATRIX.astype(kind) for kind in ("f2", "f4", ">f4", "f8", "u1", "i1", "i8", "g")),
        np.asfortranarray(MATRIX, "f4"),
        np.repeat(MATRIX, 2, axis=1)[:, ::2],
        MATRIX.tolist(),
        pd.Series(list(MATRIX)),
        pd.DataFrame(MATRIX),
        pl.Series(MATRIX),
        pl.Series(MATRIX.tolist()),
        pa.array(MATRIX.tolist()),
    ],
)
def test_matrices(vectors: Any) -> None:
    assert sent(_tables.from_arrays(range(3), vectors, None)) == ROWS


def test_ids() -> None:
    key = uuid.UUID(int=5)
    assert _arguments.id_texts([-1, 2**64, "é", np.uint8(3), key]) == [
        "-1",
        "18446744073709551616",
        "é",
        "3",
        str(key),
    ]
    assert _arguments.id_texts("abc") == ["abc"]
    for ids in (np.array([4, 5]), pd.Index([4, 5]), pl.Series([4, 5]), pa.array(["4", "5"])):
        assert _arguments.id_texts(ids) == ["4", "5"]
    frame = pd.DataFrame({"id": [key], "vector": [[1, 2]]})
    assert sent(_tables.from_frame(frame, "id", "vector", STATUS))[0]["id"] == str(key)
    for bad in (1.0, True, None, b"ab", [[1]]):
        with refused("bad_request", "an id is a string or an integer"):
            _arguments.id_texts(bad)


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32(), 2), pa.list_(pa.float64()), pa.large_list(pa.int8())]
)
def test_slices_chunks_and_deletes_shift_nothing(kind: Any) -> None:
    vectors = pa.array([[9, 9], [1, 2], None, [5, 6]], kind)
    table = pa.table(
        {"id": [9, 0, 1, 2], "vector": vectors, "_deleted": [False, None, True, False]}
    )
    rows = sent(pa.concat_tables([table.slice(1, 1), table.slice(2)]))
    assert [(r["id"], r["_deleted"] or r["vector"]) for r in rows] == [
        ("0", [1, 2]),
        ("1", True),
        ("2", [5, 6]),
    ]


def test_frames_agree() -> None:
    when = dt.datetime(2024, 5, 6, tzinfo=dt.UTC)
    data = {
        "key": ["a", "b"],
        "e": [[1.0, 2.0], [3.0, 4.0]],
        "kind": ["x", None],
        "tags": [None, ["p", "q"]],
        "day": [when.date(), None],
        "nothing": [None, None],
    }
    expected = [
        {"id": "a", "vector": [1, 2], "kind": "x", "tags": None, "day": when},
        {"id": "b", "vector": [3, 4], "kind": None, "tags": ["p", "q"], "day": None},
    ]
    for frame in (
        pa.table(data),
        pa.table(data).to_batches()[0],
        pa.table(data).to_reader(),
        pd.DataFrame(data, index=[7, 3]).astype({"kind": "category"}),
        pd.DataFrame(data).set_index("key"),
        pl.DataFrame(data),
        pl.DataFrame(data).cast(
            {"kind": pl.Categorical, "tags": pl.List(pl.Categorical), "e": pl.Array(pl.Float32, 2)}
        ),
    ):
        assert sent(_tables.from_frame(frame, "key", "e", STATUS)) == expected


@pytest.mark.parametrize(
    ("column", "bad", "reason"),
    [
        ("id", None, "id is null"),
        ("id", "", "id is empty"),
        ("id", "é" * 257, "512 bytes"),
        ("vector", [1.0], "1 dimensions, but collection 'c' has 2"),
        ("vector", [1.0, None], "NaN or a null"),
        ("vector", [1.0, np.nan], "NaN"),
        ("vector", [1.0, -1e30], "square"),
        ("vector", [1.0, 1e300], "infinite"),
        ("vector", [0.0, 1e-60], "zero vector"),
        ("price", np.inf, "'price' is infinite"),
        ("text", "x" * 524288, "524288 bytes"),
        ("tags", ["x" * 100] * 5300, "524288 bytes"),
        ("parts", [{"n": 1.0}] * 40000, "524288 bytes"),
        ("parts", [{"n": np.inf}], "'parts' is infinite"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_row_is_named(
    column: str, bad: Any, reason: str, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr(_rows, "BLOCK_BYTES", 200)
    good = {"id": "a", "vector": [1.0, 2.0], "price": 1.0, "text": "x", "tags": ["x"], "parts": []}
    with pytest.raises(cairn.RowError, match=f"row 7: .*{reason}") as raised:
        sent(pa.Table.from_pylist([*[good] * 7, good | {column: bad}, good]))
    assert pickle.loads(pickle.dumps(raised.value)).row == 7


def test_a_bad_call_says_what_to_do() -> None:
    with refused("bad_request", r"2 ids need one vector each, not the shape \(3, 2\)"):
        _tables.from_arrays([1, 2], MATRIX, None)
    with refused("bad_request", "rows of one length"):
        _tables.from_arrays([1, 2], [[1, 2], [3]], None)
    with refused("bad_request", "'a' has 2 values for 3 ids"):
        _tables.from_arrays(range(3), MATRIX, {"a": [1, 2]})
    with refused("bad_request", "'id' cannot be the name"):
        _tables.from_arrays(range(3), MATRIX, {"id": [1, 2, 3]})
    with refused("bad_request", "field 'a' holds bytes: drop it"):
        sent(_tables.from_arrays(range(3), MATRIX, {"a": [{"b": b"1"}] * 3}))
    with refused("bad_request", "no column 'vector': pass vector= one of id, numbers"):
        _tables.from_frame({"id": [1], "numbers": [[1, 2]]}, "id", "vector", STATUS)
    with refused("bad_request", "two columns would be called 'id'"):
        frame = {"id": [1], "key": [2], "vector": [[1, 2]]}
        sent(_tables.from_frame(frame, "key", "vector", STATUS))
    with refused("bad_request", "ids: .*surrogate"):
        _tables.deletions("\ud800")


@pytest.mark.parametrize(
    "vectors",
    [
        [[1, 2], None, [5, 6]],
        (MATRIX[0], None, MATRIX[2]),
        pd.Series([MATRIX[0], None, MATRIX[2]]),
        pd.Series([MATRIX[0], MATRIX[2]], index=[0, 2]).reindex(range(3)),
        pa.array([[1, 2], None, [5, 6]]),
        pa.array([[1, 2], None, [5, 6]], pa.list_(pa.float32(), 2)),
        pl.Series([[1, 2], None, [5, 6]]),
        pl.Series([[1, 2], None, [5, 6]], dtype=pl.Array(pl.Float32, 2)),
    ],
)
def test_a_gap_among_the_vectors(vectors: Any) -> None:
    expected = [ROWS[0], {"id": "1", "vector": None}, ROWS[2]]
    assert sent(_tables.from_arrays(range(3), vectors, None)) == expected


def test_a_missing_vector_is_not_taken_for_none() -> None:
    with refused("bad_request", r"pass \[None\] \* 2"):
        _tables.from_arrays([1, 2], None, None)
    with refused("bad_request", "3 ids need one vector each"):
        _tables.from_arrays(range(3), [], None)
    with refused("bad_request", "row 1: vector is missing"):
        sent(_tables.from_frame({"id": [1, 2], "_deleted": [True, False]}, "id", "vector", STATUS))
    for vector, reason in [([np.nan, np.nan], "NaN"), ([0, 0], "zero"), ([1, 1e30], "square")]:
        with refused("bad_request", f"row 2: .*{reason}"):
            sent(_tables.from_arrays(range(3), [None, [1, 2], vector], None))


@pytest.mark.parametrize("name", ["_patch", "_deleted.before"])
def test_a_field_cannot_change_the_kind_of_a_write(name: str) -> None:
    with refused("bad_request", f"'{name}' cannot be the name"):
        _tables.from_arrays("a", [1, 2], {name: 1})
    with refused("bad_request", f"'{name}' cannot be the name"):
        _tables.patches("a", {name: 1}, None)
    outer, _, inner = name.partition(".")
    for column in ({name: [1]}, {outer: [{inner: 1} if inner else True]}):
        frame = {"id": [1], "vector": [[1, 2]]} | column
        with refused("bad_request", f"'{name}' cannot be the name"):
            sent(_tables.from_frame(frame, "id", "vector", STATUS))


def test_messages_fit_and_keep_order() -> None:
    sizes = np.random.default_rng(1).pareto(1, 2000).clip(0, 300) * 10
    table = pa.table({"id": list(map(str, range(2000))), "t": ["x" * int(n) for n in sizes]})
    values = list(_messages.messages(table, 5000))
    assert 4000 < max(map(len, values)) <= 5000
    assert pa.concat_tables(pa.ipc.open_stream(v).read_all() for v in values).equals(table)
