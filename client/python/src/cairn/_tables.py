"""Users' ids, arrays and frames, as an Arrow table with the columns `id` and `vector`."""

from collections.abc import Iterable, Mapping
from datetime import date, datetime
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from . import _values
from ._errors import CairnError, RowError, bad_request
from ._types import Ids

RESERVED = ("id", "vector", "_deleted")
# Marks a binary column whose values are JSON.
JSON = {b"ARROW:extension:name": b"cairn.json"}


def id_texts(ids: Ids) -> list[str]:
    """Return one id or many as text, in which an integer stands for its decimal form."""
    values: Any = ids
    if hasattr(values, "to_pylist"):
        values = values.to_pylist()
    elif hasattr(values, "tolist"):
        values = values.tolist()
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        values = [values]
    texts = []
    for value in values:
        if isinstance(value, bool) or not isinstance(value, int | str | Integral | UUID):
            raise bad_request(f"an id is a string or an integer, not {value!r:.64}")
        texts.append(value if isinstance(value, str) else str(value))
    return texts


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


def from_arrays(ids: Ids, vectors: Any, fields: Mapping[str, Any] | None) -> Any:
    texts = id_texts(ids)
    matrix = numbers(vectors)
    if not texts and matrix.size == 0:
        return deletions([])
    if matrix.ndim == 1 and len(texts) == 1:
        matrix = matrix[None]
    if matrix.ndim != 2 or len(matrix) != len(texts) or matrix.size == 0:
        raise bad_request(f"{len(texts)} ids need one vector each, not the shape {matrix.shape}")
    table = pa.table({"id": _column("ids", texts), "vector": vector_column(matrix)})
    for name, values in ({} if fields is None else fields).items():
        if not isinstance(name, str) or name in RESERVED:
            raise bad_request(f"{name!r} cannot be the name of a field")
        if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
            values = [values] * len(texts)
        field, column = _field(name, values)
        if len(column) != len(texts):
            raise bad_request(f"field {name!r} has {len(column)} values for {len(texts)} ids")
        table = table.append_column(field, column)
    return table


def _from_pandas(frame: Any, id_column: str, vector_column: str) -> Any:
    indexed = id_column in frame.index.names and id_column not in frame.columns
    frame = frame.reset_index(id_column) if indexed else frame
    own = (id_column, vector_column, "_deleted")
    loose = [
        name for name, kind in frame.dtypes.items() if kind == np.dtype(object) and name not in own
    ]
    table = pa.Table.from_pandas(frame.drop(columns=loose), preserve_index=False)
    for name in loose:
        table = table.append_column(*_field(str(name), frame[name]))
    return table


def from_frame(frame: Any, id_column: str, vector_column: str) -> Any:
    try:
        if type(frame).__module__.startswith("pandas"):
            table = _from_pandas(frame, id_column, vector_column)
        else:
            table = pa.table(frame)
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise bad_request(f"cannot read {type(frame).__name__} as a table: {error}") from error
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
    texts = id_texts(ids)
    return pa.table({"id": _column("ids", texts), "_deleted": np.ones(len(texts), bool)})
