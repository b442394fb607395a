"""Users' ids, arrays and frames, as an Arrow table with the columns `id` and `vector`."""

from collections.abc import Iterable, Iterator
from datetime import date, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from . import _arguments, _values
from ._errors import CairnError, RowError, bad_request
from ._types import Fields, Ids, Status

RESERVED = ("id", "vector", "_deleted")
# `cairn load` also tries names such as doc_id, but it can print a note, and a call cannot.
USUAL_NAMES = {
    "id": ("id", "_id", "ids"),
    "vector": ("vector", "vectors", "vec", "embedding", "embeddings", "emb", "embs", "embed"),
}
# Marks a binary column whose values are JSON.
JSON = {b"ARROW:extension:name": b"cairn.json"}


def _kind(value: Any) -> type | None:
    """Return the type of column that holds a value as it is, or None if only JSON does."""
    if isinstance(value, list | tuple | np.ndarray):
        return list if all(isinstance(member, str) for member in value) else None
    kinds = (bool, np.bool_, str, datetime, date, np.datetime64, np.float32, np.float16)
    if kind := next((kind for kind in kinds if isinstance(value, kind)), None):
        return kind
    return float if isinstance(value, int | float | np.integer) else None


def _column(name: str, values: Any) -> Any:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if hasattr(values, "to_arrow"):
        return values.to_arrow()
    if isinstance(values, np.ndarray):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise bad_request(f"{name}: {error}") from error


def _field(name: str, values: Any) -> tuple[Any, Any]:
    """Return a field's description and its column.

    Left to itself, Arrow would force Python's values into one type, and change some of them.
    """
    is_arrow = isinstance(values, pa.Array | pa.ChunkedArray) or hasattr(values, "to_arrow")
    if not is_arrow and (getattr(values, "dtype", "O") == "O" or values.ndim > 1):
        values = list(values)
        kinds = {_kind(value) for value in values if not _values.is_missing(value)}
        if len(kinds) > 1 or None in kinds:
            return _json_field(name, values)
    try:
        column = _column(f"field {name!r}", values)
    except CairnError:  # such as integers that no one type holds
        return _json_field(name, values)
    return pa.field(name, column.type), column


def _json_field(name: str, values: Iterable[Any]) -> tuple[Any, Any]:
    texts = []
    for row, value in enumerate(values):
        try:
            texts.append(_values.to_json(value))
        except ValueError as error:
            raise RowError(row, f"field {name!r} {error}") from None
    return pa.field(name, pa.binary(), metadata=JSON), pa.array(texts, pa.binary())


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


def _fields(fields: Fields | None, ids: list[str], one_row: bool) -> Iterator[tuple[Any, Any]]:
    if _arguments.is_table(fields):
        table = _table(fields)
        columns = zip(table.schema, table.columns, strict=True)
        yield from ((field.with_name(_name(field.name)), column) for field, column in columns)
    else:
        for name, values in _arguments.field_columns(fields, ids, one_row).items():
            yield _field(_name(name), values)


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
    table = pa.table({"id": _column("ids", texts), "vector": vector_column(matrix)})
    for field, column in _fields(fields, texts, _arguments.is_one(ids)):
        if len(column) != len(texts):
            raise bad_request(
                f"field {field.name!r} has {len(column)} values for {len(texts)} ids: "
                f"{_arguments.FIELD_FORMS}"
            )
        table = table.append_column(field, column)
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
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise bad_request(f"cannot read {type(frame).__name__} as a table: {error}") from error


def _pick(role: str, given: str, collections: str, names: list[Any]) -> str:
    """Return the column for a role: the one given, or else the collection's, or a usual one."""
    if given != role:
        return given
    if exact := [name for name in (collections, role) if name and name in names]:
        return exact[0]
    usual = [name for name in names if str(name).lower() in USUAL_NAMES[role]]
    return usual[0] if len(usual) == 1 else given


def from_frame(frame: Any, id_column: str, vector_column: str, status: Status | None = None) -> Any:
    if not _is_pandas(frame):
        frame = _table(frame)
    names = [*frame.columns, *frame.index.names] if _is_pandas(frame) else frame.column_names
    id_column = _pick("id", id_column, status.id_column if status else "", names)
    vector_column = _pick("vector", vector_column, status.vector_column if status else "", names)
    if _is_pandas(frame) and id_column in frame.index.names and id_column not in frame.columns:
        frame = frame.reset_index(id_column)
    table = _table(frame, (id_column, vector_column, "_deleted"))
    names = table.column_names
    only_deletes = "_deleted" in names and vector_column == "vector"
    for role, name in (("id", id_column), ("vector", vector_column)):
        if name not in names and not (role == "vector" and only_deletes):
            raise bad_request(f"no column {name!r}: pass {role}= one of {', '.join(names)}")
    renamed = [{id_column: "id", vector_column: "vector"}.get(name, name) for name in names]
    if twice := [name for name in renamed if renamed.count(name) > 1]:
        raise bad_request(f"two columns would be called {twice[0]!r}: drop or rename one")
    schema = pa.schema(
        field.with_name(name) for field, name in zip(table.schema, renamed, strict=True)
    )
    return pa.Table.from_arrays(table.columns, schema=schema)


def deletions(ids: Ids) -> Any:
    texts = _arguments.ids_to_delete(ids)
    return pa.table({"id": _column("ids", texts), "_deleted": np.ones(len(texts), bool)})
