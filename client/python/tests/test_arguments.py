"""Arguments as people pass them."""

import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import cairn
from cairn import _tables
from support import collection, refused

ONE = [1, 0, 0, 0]
TWO = np.eye(4)[:2]
ROWS = [{"year": 2020, "tags": ["red"]}, {"year": 2021, "tags": ["red", "sale"]}]
FRAME = pd.DataFrame(ROWS)


def fields(client, ids):
    return [row.fields for row in client.get(ids)]


def test_every_form_of_fields(client):
    forms = {
        "dicts": ROWS,
        "generator": (row for row in ROWS),
        "columns": FRAME.to_dict("list"),
        "series": FRAME.to_dict("series"),
        "pandas": FRAME.set_axis([7, 3]),
        "objects": FRAME[["tags"]].assign(year=FRAME.year.astype(object)),
        "polars": pl.DataFrame(ROWS),
        "arrow": pa.Table.from_pylist(ROWS),
        "structs": pa.array(ROWS),
        "column of dicts": pd.Series(ROWS),
    }
    for form, given in forms.items():
        ids = [f"{form} 0", f"{form} 1"]
        client.put(ids, TWO, given)
        assert fields(client, ids) == ROWS, form
    client.put([1, 2, 3], np.eye(4)[:3], [{"a": 1}, None, {"a": "x", "b": {"c": True}}])
    assert fields(client, [1, 2, 3]) == [{"a": 1}, {}, {"a": "x", "b.c": True}]
    client.put([1, 2], TWO, {"meta": {"source": "wiki"}, "year": [1, 2]})
    assert fields(client, [1, 2]) == [{"meta.source": "wiki", "year": year} for year in (1, 2)]


def test_one_row(client):
    given = {"meta": {"source": "wiki"}, "tags": ["red", "sale"], "one": ["red"], "none": []}
    client.put("a", ONE, given | {"groups": np.array([3, 12]), "wrapped": [["x", "y"]]})
    stored = {"meta.source": "wiki", "tags": ["red", "sale"], "one": ["red"], "none": []}
    stored |= {"groups": [3, 12], "wrapped": ["x", "y"]}
    (row,) = client.get("a")
    assert row.fields == stored
    assert client.count({"meta.source": "wiki"}) == 1
    key = uuid.uuid4()
    client.put(key, [row.vector], row.fields)
    client.put("b", ONE, FRAME.iloc[1])
    assert fields(client, [key, "b"]) == [stored, ROWS[1]]
    assert client.search(np.array([ONE]), k=5).ids == client.search(ONE, k=5).ids


def test_a_date_beside_a_time(client):
    client.put([1, 2], TWO, {"at": [dt.date(2024, 1, 2), dt.datetime(2024, 1, 2, 3, 4, 5)]})
    assert fields(client, [1, 2]) == [{"at": f"2024-01-02T{t}Z"} for t in ("00:00:00", "03:04:05")]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (FRAME.to_dict(), "a key for each row"),
        (FRAME.to_dict() | {"lang": "en"}, "the key 0"),
        (FRAME.set_axis(["a", "b"]).to_dict(), "a key for each row"),
        (FRAME.set_axis(["x", "y"]).to_dict(), "a key for each row"),
        (FRAME.set_axis(["a", "b"]).to_dict("index"), "its keys are the ids"),
        ({"tags": {"red", "sale"}}, "a set"),
        (["red", "blue"], "row 0 is str"),
        (ROWS[:1], "1 rows for 2 ids"),
        ({"year": [1, 2, 3]}, "3 values for 2 ids"),
        ("red", "it is str"),
    ],
)
def test_a_form_that_is_not_understood(given, cause):
    with refused("bad_request", cause) as raised:
        _tables.from_arrays(["a", "b"], TWO, given)
    assert "a dict for each row" in str(raised.value)


def test_delete_takes_no_dict_or_frame_for_ids(client):
    client.put(["colour", "year"], TWO)
    for mistake in ({"colour": "red"}, FRAME, pl.DataFrame(ROWS), pa.Table.from_pylist(ROWS)):
        with refused("bad_request", "filter="):
            client.delete(mistake)
    with refused("bad_request", "pass its column"):
        client.put(FRAME, TWO)
    with refused("bad_request", "no order"):
        client.put({"a", "b"}, TWO)
    assert client.count() == 2
    client.delete(pd.Series(["year"]))
    assert [row.id for row in client.rows()] == ["colour"]


def test_put_table_takes_what_load_does(client):
    key = uuid.uuid4()
    row = {"ID": key, "embedding": ONE, "price": Decimal("1.25"), "owner": key, "meta": {"a": 1}}
    expected = [{"price": 1.25, "owner": str(key), "meta.a": 1}]
    for table in (pa.Table.from_pylist([row]), pd.DataFrame([row])):
        client.put_table(table)
        assert fields(client, key) == expected
        client.delete(key)
    with refused("bad_request", "pass vector= one of id, emb, vec"):
        client.put_table({"id": [1], "emb": [ONE], "vec": [ONE]})


def test_put_table_knows_the_collections_columns():
    flags = ["--dim", "4", "--id-column", "sku", "--vector-column", "image"]
    with collection(*flags) as name, cairn.Client(name, timeout=120) as client:
        client.put_table(pd.DataFrame({"sku": ["a"], "image": [ONE]}).set_index("sku"))
        assert client.search(ONE).ids == ["a"]
