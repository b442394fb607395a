"""Checks rows as ingest would, and gives their columns the types that a message carries."""

import json
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ._arguments import id_texts
from ._arrow import is_a, is_list, list_lengths, plain, python
from ._errors import RowError, bad_request
from ._tables import BEFORE, JSON, json_column, vector_column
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


class _Block:
    """A run of rows, the first of which is row `first` of the call."""

    def __init__(self, table: Any, first: int) -> None:
        self.first = first
        while any(is_a.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()  # a member becomes the field "outer.inner"
        self.json = {field.name for field in table.schema if field.metadata == JSON}
        if twice := [name for name, count in Counter(table.column_names).items() if count > 1]:
            raise bad_request(f"two columns would be called {twice[0]!r}: drop or rename one")
        self.columns = {
            name: plain(column.combine_chunks())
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
            if "vector" not in self.columns:
                self.refuse(self.live, "vector is missing: a row without one needs a null there")
            out["vector"] = self.vectors(self.columns.pop("vector"), status)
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
        present = np.asarray(lists.is_valid()) & self.live
        if not present.any():
            return pa.nulls(len(lists))
        element = lists.type.value_type if is_list(lists.type) else pa.null()
        if not (is_a.is_floating(element) or is_a.is_integer(element)):
            raise bad_request(f"vectors must be lists of numbers, not {lists.type}")
        lengths = list_lengths(lists)
        wrong = (lengths != status.dim) & present
        self.refuse(
            wrong,
            f"vector has {lengths[wrong.argmax()]} dimensions, "
            f"but collection {status.name!r} has {status.dim}",
        )
        given = lists if present.all() else lists.filter(present)
        # A null element becomes NaN.
        matrix = given.flatten().to_numpy(zero_copy_only=False).reshape(-1, status.dim)
        if matrix.dtype not in (np.float32, np.float16, np.uint8, np.int8):
            with np.errstate(over="ignore"):
                matrix = matrix.astype(np.float32)
        peak = np.ones(len(lists))
        peak[present] = np.maximum(matrix.max(axis=1), -matrix.min(axis=1).astype(float))
        self.refuse(np.isnan(peak), "vector holds a NaN or a null")
        self.refuse(peak >= TOO_LARGE, "vector holds a value that is infinite, or whose square is")
        if status.metric == "cosine":
            self.refuse(peak == 0, "a zero vector has no cosine distance")
        return vector_column(matrix, present)

    def fields(self, status: Status) -> dict[str, Any]:
        """Return the other columns. The names that a patch removes count towards the limit too."""
        if BEFORE in self.columns:
            raise bad_request(f"{BEFORE!r} cannot be the name of a field")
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
        if is_list(kind):
            members = plain(values.flatten())
            if len(members) == 0:
                members = pa.array([], pa.string())
            if is_a.is_string(members.type) and not members.null_count:
                return self.texts(values, members)
        if is_a.is_nested(kind) or is_a.is_decimal(kind):
            return self.nested(name, python(values))
        raise bad_request(
            f"field {name!r} is {kind}: drop it, or make it a bool, integer, float, string, "
            "timestamp, or a list, struct or map of those"
        )

    def nested(self, name: str, values: list[Any]) -> tuple[Any, Any]:
        self.json.add(name)
        wanted = (value if live else None for value, live in zip(values, self.live, strict=True))
        return json_column(name, wanted, self.first)

    def texts(self, lists: Any, members: Any) -> tuple[Any, Any]:
        lengths = list_lengths(lists)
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
