"""Users' ids, arrays and frames, as an Arrow table with the columns `id` and `vector`."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from . import _arguments, _values
from ._errors import RowError, bad_request
from ._types import Fields, Ids, Status

RESERVED = ("id", "vector", "_deleted")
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


def vector_column(matrix: np.ndarray[Any, Any]) -> Any:
    kind = matrix.dtype.newbyteorder("=") if matrix.itemsize <= 8 else np.float64
    flat = np.ascontiguousarray(matrix, kind).reshape(-1)
    return pa.FixedSizeListArray.from_arrays(pa.array(flat), matrix.shape[1])


def _fields(fields: Fields | None, ids: list[str], one_row: bool) -> Iterable[tuple[Any, Any]]:
    if _arguments.is_table(fields):
        table = _table(fields)
        return zip(table.schema, table.columns, strict=True)
    return (_field(_name(n), v) for n, v in _arguments.field_columns(fields, ids, one_row).items())


def _name(name: Any) -> str:
    if not isinstance(name, str) or name in RESERVED:
        raise bad_request(f"{name!r} cannot be the name of a field")
    return name


def from_arrays(ids: Ids, vectors: Any, fields: Fields | None) -> Any:
    texts = _arguments.id_texts(ids)
    if isinstance(ids, set | frozenset) and len(texts) > 1:
        raise bad_request("ids in a set have no order to match the vectors': pass a list")
    matrix = numbers(vectors)
    if not texts and matrix.size == 0:
        return deletions([])
    if matrix.ndim == 1 and len(texts) == 1:
        matrix = matrix[None]
    if matrix.ndim != 2 or len(matrix) != len(texts) or matrix.size == 0:
        raise bad_request(f"{len(texts)} ids need one vector each, not the shape {matrix.shape}")
    table = pa.table({"id": _id_column(texts), "vector": vector_column(matrix)})
    for field, column in _fields(fields, texts, _arguments.is_one(ids)):
        if len(column) != len(texts):
            raise bad_request(
                f"field {field.name!r} has {len(column)} values for {len(texts)} ids: "
                f"{_arguments.FIELD_FORMS}"
            )
        table = table.append_column(field.with_name(_name(field.name)), column)
    return table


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


def from_frame(frame: Any, id_column: str, vector_column: str, status: Status) -> Any:
    if not _is_pandas(frame):
        frame = _table(frame)
    names = [*frame.columns, *frame.index.names] if _is_pandas(frame) else frame.column_names
    id_column = _pick("id", id_column, status.id_column, names)
    vector_column = _pick("vector", vector_column, status.vector_column, names)
    if _is_pandas(frame) and id_column in frame.index.names and id_column not in frame.columns:
        frame = frame.reset_index(id_column)
    table = _table(frame, (id_column, vector_column, "_deleted"))
    names = table.column_names
    only_deletes = "_deleted" in names and vector_column == "vector"
    for role, name in (("id", id_column), ("vector", vector_column)):
        if name not in names and not (role == "vector" and only_deletes):
            raise bad_request(f"no column {name!r}: pass {role}= one of {', '.join(names)}")
    roles = {id_column: "id", vector_column: "vector"}
    return table.rename_columns([roles.get(name, name) for name in names])


def deletions(ids: Ids) -> Any:
    if isinstance(ids, Mapping) or _arguments.is_table(ids):
        forms = "one id, a list or column of ids, or filter="
        raise bad_request(f"delete takes {forms}, not a {type(ids).__name__}")
    texts = _arguments.id_texts(ids)
    return pa.table({"id": _id_column(texts), "_deleted": np.ones(len(texts), bool)})
