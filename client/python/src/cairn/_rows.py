"""Checks rows as ingest would, and gives their columns the types that a message carries."""

import json
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ._arguments import id_texts
from ._errors import RowError, bad_request
from ._tables import JSON, json_column, vector_column
from ._types import Status

MAX_ID_BYTES = 512
MAX_FIELD_BYTES = 512 << 10
# The square of this, and of anything larger, overflows float32.
TOO_LARGE = 2.0**64
# The years 0 to 9999.
SECONDS = (-62167219200, 253402300800)
TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
# Rows are checked, sent and acknowledged in blocks of about this size.
BLOCK_BYTES = 16 << 20

is_a = pa.types


def _is_list(kind: Any) -> bool:
    return bool(is_a.is_list(kind) or is_a.is_large_list(kind) or is_a.is_fixed_size_list(kind))


def _plain(array: Any) -> Any:
    """Undo dictionaries, of which every message would carry a whole copy, and string views."""
    if array.type == pa.uuid():
        return pa.array([value and str(value) for value in array.to_pylist()], pa.string())
    if isinstance(array, pa.ExtensionArray):
        return _plain(array.storage)
    if is_a.is_dictionary(array.type):
        return _plain(array.dictionary).take(array.indices)
    return array.cast(pa.string()) if array.type in (pa.large_string(), pa.string_view()) else array


def _lengths(lists: Any) -> NDArray[np.int64]:
    return np.asarray(pc.list_value_length(lists).fill_null(0), np.int64)


def _python(array: Any) -> list[Any]:
    """Return an array's values. Unlike to_pylist, this keeps narrow floats and nanoseconds."""
    array = _plain(array)
    kind, valid = array.type, np.asarray(array.is_valid())
    values: list[Any]
    if is_a.is_map(kind):
        entries = pa.list_(pa.struct([kind.key_field, kind.item_field]))
        key, item = kind.key_field.name, kind.item_field.name
        values = [{e[key]: e[item] for e in row or ()} for row in _python(array.cast(entries))]
    elif is_a.is_struct(kind):
        members = {
            field.name: _python(child) for field, child in zip(kind, array.flatten(), strict=True)
        }
        values = [{name: members[name][i] for name in members} for i in range(len(array))]
    elif _is_list(kind) or is_a.is_list_view(kind) or is_a.is_large_list_view(kind):
        flat, ends = _python(array.flatten()), _lengths(array).cumsum().tolist()
        values = [flat[start:end] for start, end in pairwise([0, *ends])]
    elif is_a.is_floating(kind) or is_a.is_timestamp(kind):
        values = list(array.to_numpy(zero_copy_only=False))
    else:
        values = array.to_pylist()
    return [value if present else None for value, present in zip(values, valid, strict=True)]


class _Block:
    """A run of rows, the first of which is row `first` of the call."""

    def __init__(self, table: Any, first: int) -> None:
        self.first = first
        while any(is_a.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()  # a member becomes the field "outer.inner"
        self.json = {field.name for field in table.schema if field.metadata == JSON}
        if twice := [name for name in table.column_names if table.column_names.count(name) > 1]:
            raise bad_request(f"two columns would be called {twice[0]!r}: drop or rename one")
        self.columns = {
            name: _plain(column.combine_chunks())
            for name, column in zip(table.column_names, table.columns, strict=True)
        }
        self.live = np.ones(len(table), bool)

    def refuse(self, bad: Any, reason: str) -> None:
        if np.any(bad):
            raise RowError(self.first + int(np.argmax(bad)), reason)

    def checked(self, status: Status) -> Any:
        out = {"id": self.ids(self.columns.pop("id"))}
        if (deleted := self.columns.pop("_deleted", None)) is not None:
            if not (is_a.is_boolean(deleted.type) or is_a.is_null(deleted.type)):
                raise bad_request(f"_deleted must be bool, not {deleted.type}")
            out["_deleted"] = deleted.cast(pa.bool_()).fill_null(False)
            self.live = ~np.asarray(out["_deleted"])
        if self.live.any():
            vectors = self.columns.pop("vector", pa.nulls(len(self.live)))
            out["vector"] = self.vectors(vectors, status)
            out |= self.fields(status)
        schema = pa.schema(
            pa.field(name, column.type, metadata=JSON if name in self.json else None)
            for name, column in out.items()
        )
        return pa.table(out, schema)

    def ids(self, ids: Any) -> Any:
        self.refuse(np.asarray(ids.is_null()), "id is null")
        if ids.type == pa.binary(16):
            ids = pa.array(id_texts(pa.ExtensionArray.from_storage(pa.uuid(), ids)))
        if not (is_a.is_integer(ids.type) or is_a.is_string(ids.type)):
            raise bad_request(f"ids must be strings or integers, not {ids.type}")
        ids = ids.cast(pa.string())
        sizes = np.asarray(pc.binary_length(ids))
        self.refuse(sizes == 0, "id is empty")
        self.refuse(sizes > MAX_ID_BYTES, f"id is over the limit of {MAX_ID_BYTES} bytes")
        return ids

    def vectors(self, lists: Any, status: Status) -> Any:
        self.refuse(np.asarray(lists.is_null()) & self.live, "vector is null")
        element = lists.type.value_type if _is_list(lists.type) else pa.null()
        if not (is_a.is_floating(element) or is_a.is_integer(element)):
            raise bad_request(f"vectors must be lists of numbers, not {lists.type}")
        lengths = _lengths(lists)
        wrong = (lengths != status.dim) & self.live
        self.refuse(
            wrong,
            f"vector has {lengths[wrong.argmax()]} dimensions, "
            f"but collection {status.name!r} has {status.dim}",
        )
        live = lists if self.live.all() else lists.filter(self.live)
        # A null element becomes NaN.
        matrix = live.flatten().to_numpy(zero_copy_only=False).reshape(-1, status.dim)
        if matrix.dtype not in (np.float32, np.float16, np.uint8, np.int8):
            with np.errstate(over="ignore"):
                matrix = matrix.astype(np.float32)
        if not self.live.all():
            matrix, values = np.zeros((len(lists), status.dim), matrix.dtype), matrix
            matrix[self.live] = values
        peak = np.maximum(matrix.max(axis=1).astype(float), -matrix.min(axis=1).astype(float))
        self.refuse(np.isnan(peak), "vector holds a NaN or a null")
        self.refuse(peak >= TOO_LARGE, "vector holds a value that is infinite, or whose square is")
        if status.metric == "cosine":
            self.refuse((peak == 0) & self.live, "a zero vector has no cosine distance")
        return vector_column(matrix)

    def fields(self, status: Status) -> dict[str, Any]:
        out, total = {}, np.zeros(len(self.live), np.int64)
        for name, values in self.columns.items():
            if values.null_count < len(values):
                if name and name in (status.id_column, status.vector_column):
                    raise bad_request(
                        f"a field cannot be called {name!r}, which is this collection's name for "
                        "the id or the vector"
                    )
                out[name], size = self.field(name, values)
                total += np.asarray(values.is_valid()) * (len(name.encode()) + 3 + size)
        too_big = (total > MAX_FIELD_BYTES) & self.live
        self.refuse(too_big, f"fields are over the limit of {MAX_FIELD_BYTES} bytes a row")
        return out

    def field(self, name: str, values: Any) -> tuple[Any, Any]:
        """Return the column to send, and the most that each value takes up when stored."""
        kind = values.type
        if name in self.json:
            texts = values.to_pylist()
            return self.nested(name, [text and json.loads(text) for text in texts])
        if is_a.is_boolean(kind) or is_a.is_integer(kind):
            return values, 10
        if is_a.is_floating(kind):
            self.refuse(np.isinf(np.asarray(values)) & self.live, f"field {name!r} is infinite")
            return values, 8
        if is_a.is_timestamp(kind) or is_a.is_date(kind):
            values = values.cast(pa.timestamp("ms", "UTC")) if is_a.is_date(kind) else values
            seconds = np.asarray(values.cast(pa.int64()).fill_null(0)) / TICKS[values.type.unit]
            outside = ((seconds < SECONDS[0]) | (seconds > SECONDS[1])) & self.live
            self.refuse(outside, f"field {name!r} is outside the years 0 to 9999")
            return values, 11
        if is_a.is_string(kind):
            return values, 3 + np.asarray(pc.binary_length(values).fill_null(0))
        if _is_list(kind):
            members = _plain(values.flatten())
            if len(members) == 0:
                members = pa.array([], pa.string())
            if is_a.is_string(members.type) and not members.null_count:
                return self.texts(values, members)
        if is_a.is_nested(kind) or is_a.is_decimal(kind):
            return self.nested(name, _python(values))
        raise bad_request(
            f"field {name!r} is {kind}: drop it, or make it a bool, integer, float, string, "
            "timestamp, or a list, struct or map of those"
        )

    def nested(self, name: str, values: list[Any]) -> tuple[Any, Any]:
        self.json.add(name)
        wanted = (value if live else None for value, live in zip(values, self.live, strict=True))
        return json_column(name, wanted, self.first)

    def texts(self, lists: Any, members: Any) -> tuple[Any, Any]:
        lengths = _lengths(lists)
        owner = np.repeat(np.arange(len(lists)), lengths)
        sizes = np.asarray(pc.binary_length(members))
        stored = np.bincount(owner, sizes + np.where(sizes < 128, 1, 3), len(lists))
        offsets = pa.array(np.concatenate([[0], lengths.cumsum()]), pa.int32())
        rebuilt = pa.ListArray.from_arrays(offsets, members, mask=lists.is_null())
        return rebuilt, 3 + stored.astype(np.int64)


def blocks(table: Any, status: Status) -> list[Any]:
    """Check every row of table, and return the rows as tables that are ready to send."""
    step = max(1, min(1 << 17, BLOCK_BYTES * len(table) // max(1, table.nbytes)))
    starts = range(0, len(table), step)
    return [_Block(table.slice(first, step), first).checked(status) for first in starts]
