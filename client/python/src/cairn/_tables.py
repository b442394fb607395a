"""Users' ids, arrays and frames, as an Arrow table with the columns `id` and `vector`."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from . import _arguments, _arrow, _values
from ._errors import RowError, bad_request
from ._types import Fields, Ids, Status

# A patch lists the fields to remove under PATCH. A conditional delete has its offset under BEFORE.
PATCH, BEFORE = "_patch", "_deleted.before"
RESERVED = ("id", "vector", "_deleted", PATCH, BEFORE)
# `cairn load` also tries names such as doc_id, but it can print a note, and a call cannot.
USUAL_NAMES = {
    "id": ("id", "_id", "ids"),
    "vector": ("vector", "vectors", "vec", "embedding", "embeddings", "emb", "embs", "embed"),
}
# Marks a binary column whose values are JSON.
JSON = {b"ARROW:extension:name": b"cairn.json"}
CONVERSION_ERRORS = (pa.ArrowException, TypeError, ValueError, OverflowError)


def _kind(value: Any) -> type | None:
    """Return the type of column that holds a value as it is, or None if only JSON does."""
    if _arguments.is_text_list(value):
        return list
    kinds = (bool, np.bool_, str, datetime, date, np.datetime64, np.float32, np.float16)
    if kind := next((kind for kind in kinds if isinstance(value, kind)), None):
        return kind
    return float if isinstance(value, int | float | np.integer) else None


def _id_column(texts: list[str]) -> Any:
    try:
        return pa.array(texts, pa.string())
    except UnicodeError as error:
        raise bad_request(f"ids: {error}") from error


def _field(name: str, values: Any) -> tuple[Any, Any]:
    """Return a field's description and its column.

    Left to itself, Arrow would force Python's values into one type, and change some of them.
    """
    if hasattr(values, "to_arrow"):
        values = values.to_arrow()
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return pa.field(name, values.type), values
    kinds = set()
    if getattr(values, "dtype", "O") == "O" or values.ndim > 1:
        values = list(values)
        kinds = {_kind(value) for value in values if not _values.is_missing(value)}
    elif isinstance(values, np.ndarray):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if len(kinds) < 2 and None not in kinds:
        with suppress(*CONVERSION_ERRORS):  # as for integers that no one type holds
            return _field(name, pa.array(values, from_pandas=True))
    return pa.field(name, pa.binary(), metadata=JSON), json_column(name, values)[0]


def json_column(name: str, values: Iterable[Any], first: int = 0) -> tuple[Any, Any]:
    """Return a column of JSON, and the most that each value takes up when it is stored."""
    texts, sizes = [], []
    for row, value in enumerate(values, first):
        try:
            text, size = _values.to_json(name, value)
        except ValueError as error:
            raise RowError(row, f"field {name!r} {error}") from None
        texts.append(text)
        sizes.append(size)
    return pa.array(texts, pa.binary()), np.array(sizes, np.int64)


def numbers(vectors: Any) -> np.ndarray[Any, Any]:
    """Return one vector or a matrix as a NumPy array, from whatever holds the numbers."""
    try:
        array = np.asarray(vectors)
        if array.dtype == object:
            array = np.array(array.tolist())
    except (TypeError, ValueError) as error:
        raise bad_request(f"vectors must be numbers, in rows of one length: {error}") from error
    if array.dtype.kind not in "fiu":
        raise bad_request(f"vectors must be numbers, not {array.dtype}")
    return array


def vector_column(matrix: np.ndarray[Any, Any], present: np.ndarray[Any, Any]) -> Any:
    """Return a column that has the matrix's rows where `present` is true, and otherwise nulls."""
    kind = matrix.dtype.newbyteorder("=") if matrix.itemsize <= 8 else np.float64
    flat = pa.array(np.ascontiguousarray(matrix, kind).reshape(-1))
    if present.all():
        return pa.FixedSizeListArray.from_arrays(flat, matrix.shape[1])
    # In a fixed-size list even a null takes room.
    offsets = matrix.shape[1] * np.concatenate([[0], present.cumsum()])
    return pa.LargeListArray.from_arrays(offsets, flat, mask=pa.array(~present))


def _vectors(vectors: Any, count: int) -> Any:
    """Return the column for so many rows. A row whose vector is None gets a null."""
    if vectors is None:
        if count > 1:
            raise bad_request(f"for {count} rows without vectors, pass [None] * {count}")
        vectors = [None] * count
    if hasattr(vectors, "has_nulls") and vectors.has_nulls():  # Polars would fill a gap with NaN
        vectors = vectors.to_list()
    elif getattr(vectors, "null_count", 0) and hasattr(vectors, "to_pylist"):
        vectors = vectors.to_pylist()
    elif getattr(vectors, "dtype", None) == np.dtype(object) and vectors.ndim == 1:
        vectors = [None if _values.is_missing(vector) else vector for vector in vectors]
    present = np.ones(count, bool)
    if isinstance(vectors, list | tuple) and len(vectors) == count:
        present = np.array([vector is not None for vector in vectors], bool)
        vectors = [vector for vector in vectors if vector is not None]
    matrix, wanted = numbers(vectors), present.sum()
    if wanted == 0 and matrix.size == 0:
        return pa.nulls(count)
    if matrix.ndim == 1 and count == 1:
        matrix = matrix[None]
    if matrix.ndim != 2 or len(matrix) != wanted or matrix.size == 0:
        raise bad_request(f"{wanted} ids need one vector each, not the shape {matrix.shape}")
    return vector_column(matrix, present)


def _fields(fields: Fields | None, ids: list[str], one_row: bool) -> Iterable[tuple[Any, Any]]:
    if _arguments.is_table(fields):
        table = _table(fields)
        return zip(table.schema, table.columns, strict=True)
    return (_field(_name(n), v) for n, v in _arguments.field_columns(fields, ids, one_row).items())


def _name(name: Any) -> str:
    if not isinstance(name, str) or name in RESERVED:
        raise bad_request(f"{name!r} cannot be the name of a field")
    return name


def _ordered(ids: Ids) -> list[str]:
    texts = _arguments.id_texts(ids)
    if isinstance(ids, set | frozenset) and len(texts) > 1:
        raise bad_request("ids in a set have no order to match the other arguments': pass a list")
    return texts


def from_arrays(ids: Ids, vectors: Any, fields: Fields | None) -> Any:
    texts = _ordered(ids)
    return _assembled(texts, _vectors(vectors, len(texts)), fields, _arguments.is_one(ids))


def patches(ids: Ids, fields: Fields | None, vectors: Any) -> Any:
    """Return patches. A null in the table may be a field that its row does not mention.

    So each row lists the names that it removes, and its nulls mean nothing.
    """
    texts = _ordered(ids)
    rows = _arguments.field_rows(fields, texts)
    column = pa.nulls(len(texts)) if vectors is None else _vectors(vectors, len(texts))
    table = _assembled(texts, column, fields if rows is None else rows, _arguments.is_one(ids))
    removed: list[list[str]] = [[] for _ in texts]
    for field, values in zip(table.schema, table.columns, strict=True):
        if field.name in ("id", "vector"):
            continue
        for i, value in enumerate(_arrow.python(values.combine_chunks())):
            if rows is None or (isinstance(rows[i], Mapping) and field.name in rows[i]):
                is_json = value is not None and field.metadata == JSON
                removed[i] += _missing(field.name, json.loads(value) if is_json else value)
    return table.append_column(PATCH, pa.array(map(sorted, removed), pa.list_(pa.string())))


def _missing(name: str, value: Any) -> Iterator[str]:
    """Yield the name if its value is missing, or else the dotted names of the members that are."""
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _missing(f"{name}.{key}", member)
    elif _values.is_missing(value):
        yield name


def _assembled(texts: list[str], vectors: Any, fields: Fields | None, one_row: bool) -> Any:
    schema = [pa.field("id", pa.string()), pa.field("vector", vectors.type)]
    columns = [_id_column(texts), vectors]
    for field, column in _fields(fields, texts, one_row) if texts else ():
        if len(column) != len(texts):
            raise bad_request(
                f"field {field.name!r} has {len(column)} values for {len(texts)} ids: "
                f"{_arguments.FIELD_FORMS}"
            )
        schema.append(field.with_name(_name(field.name)))
        columns.append(column)
    return pa.Table.from_arrays(columns, schema=pa.schema(schema))


def _is_pandas(frame: Any) -> bool:
    return type(frame).__module__.startswith("pandas")


def _table(frame: Any, own: tuple[str, ...] = ()) -> Any:
    """Return a frame as a table. Its `own` columns are not fields."""
    try:
        if not _is_pandas(frame):
            return pa.table(frame)
        loose = [n for n, kind in frame.dtypes.items() if kind == np.dtype(object) and n not in own]
        typed = pa.Table.from_pandas(frame.drop(columns=loose), preserve_index=False)
        pairs = [*zip(typed.schema, typed.columns, strict=True)]
        pairs += (_field(str(name), frame[name]) for name in loose)
        return pa.Table.from_arrays([c for _, c in pairs], schema=pa.schema(f for f, _ in pairs))
    except CONVERSION_ERRORS as error:
        raise bad_request(f"cannot read {type(frame).__name__} as a table: {error}") from error


def _pick(role: str, given: str, collections: str, names: list[Any]) -> str:
    """Return the column for a role: the one given, or else the collection's, or a usual one."""
    if given != role:
        return given
    if exact := [name for name in (collections, role) if name and name in names]:
        return exact[0]
    usual = [name for name in names if str(name).lower() in USUAL_NAMES[role]]
    return usual[0] if len(usual) == 1 else given


def _key_parts(given: str, collections: str, frame: Any, names: list[Any]) -> list[str]:
    """Return the columns of the composite key that the ids are to be made from, if any."""
    key = collections if given == "id" else given
    parts = key.split(",")
    if len(parts) == 1 or key in names or not set(parts) <= set(names):
        return []
    # An export has the parts as fields, and starts with the ids themselves, as text.
    if given == "id" and names[:2] == ["id", "vector"] and ("id" not in parts or "id_" in names):
        return [] if all(isinstance(id, str) for id in np.asarray(frame["id"][:1])) else parts
    return parts


def _with_composite_ids(table: Any, parts: list[str]) -> Any:
    """Add the column "id". The parts stay as fields, and one that had its name becomes "id_"."""
    escaped = []
    for part in parts:
        values = _arrow.python(table[part].combine_chunks())
        if None in values:
            raise RowError(values.index(None), f"id column {part!r} is null")
        texts = _arguments.id_texts(values)
        escaped.append([text.replace("%", "%25").replace("/", "%2F") for text in texts])
    table = table.rename_columns(["id_" if name == "id" else name for name in table.column_names])
    return table.add_column(0, "id", _id_column([*map("/".join, zip(*escaped, strict=True))]))


def from_frame(frame: Any, id_column: str, vector_column: str, status: Status) -> Any:
    if not _is_pandas(frame):
        frame = _table(frame)
    names = [*frame.columns, *frame.index.names] if _is_pandas(frame) else frame.column_names
    if PATCH in names:
        raise bad_request(f"{PATCH!r} cannot be the name of a field: to change rows, call patch")
    parts = _key_parts(id_column, status.id_column, frame, names)
    key = parts or [_pick("id", id_column, status.id_column, names)]
    vector_column = _pick("vector", vector_column, status.vector_column, names)
    if _is_pandas(frame) and (levels := set(key) & set(frame.index.names) - set(frame.columns)):
        frame = frame.reset_index(sorted(levels))
    table = _table(frame, (*key, vector_column, "_deleted"))
    table, id_column = (_with_composite_ids(table, parts), "id") if parts else (table, key[0])
    names = table.column_names
    only_deletes = "_deleted" in names and vector_column == "vector"
    for role, name in (("id", id_column), ("vector", vector_column)):
        if name not in names and not (role == "vector" and only_deletes):
            wanted = getattr(status, f"{role}_column") if name == role else ""
            choice = f"pass {role}= one of {', '.join(names)}"
            raise bad_request(f"no column {wanted or name!r}: {choice}")
    roles = {id_column: "id", vector_column: "vector"}
    return table.rename_columns([roles.get(name, name) for name in names])


def deletions(ids: Ids) -> Any:
    if isinstance(ids, Mapping) or _arguments.is_table(ids):
        forms = "one id, a list or column of ids, or filter="
        raise bad_request(f"delete takes {forms}, not a {type(ids).__name__}")
    texts = _arguments.id_texts(ids)
    return pa.table({"id": _id_column(texts), "_deleted": np.ones(len(texts), bool)})
