"""Users' ids, arrays and frames, as an Arrow table with the columns `id` and `vector`."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from ._errors import bad_request
from ._types import Ids

RESERVED = ("id", "vector", "_deleted")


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
    columns = {"id": _column("ids", texts), "vector": vector_column(matrix)}
    for name, values in ({} if fields is None else fields).items():
        if not isinstance(name, str) or name in RESERVED:
            raise bad_request(f"{name!r} cannot be the name of a field")
        if isinstance(values, str | bytes) or not isinstance(values, Iterable):
            values = [values] * len(texts)
        columns[name] = _column(f"field {name!r}", values)
        if len(columns[name]) != len(texts):
            raise bad_request(
                f"field {name!r} has {len(columns[name])} values for {len(texts)} ids"
            )
    return pa.table(columns)


def from_frame(frame: Any, id_column: str, vector_column: str) -> Any:
    try:
        if type(frame).__module__.startswith("pandas"):
            indexed = id_column in frame.index.names and id_column not in frame.columns
            frame = frame.reset_index(id_column) if indexed else frame
            table = pa.Table.from_pandas(frame, preserve_index=False)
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
    return table.rename_columns(renamed)


def deletions(ids: Ids) -> Any:
    texts = id_texts(ids)
    return pa.table({"id": _column("ids", texts), "_deleted": np.ones(len(texts), bool)})
