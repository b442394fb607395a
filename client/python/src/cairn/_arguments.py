"""The forms in which callers give ids and fields. One that could mean two things is refused."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np

from . import _values
from ._errors import CairnError, bad_request
from ._types import Ids

FIELD_FORMS = (
    "fields takes a list with a dict for each row; a dict that maps each name to a list with a "
    'value for each row, as frame.to_dict("list") does, or to one value for them all; or a frame'
)


def is_table(value: Any) -> bool:
    return hasattr(value, "columns") or hasattr(value, "read_next_batch")


def is_one(ids: Any) -> bool:
    """Report whether this is an id on its own, and not some number of them."""
    return isinstance(ids, str | bytes) or not isinstance(ids, Iterable)


def is_text_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and all(isinstance(m, str) for m in value)


def id_texts(ids: Ids) -> list[str]:
    """Return one id or many as text, in which an integer stands for its decimal form."""
    values: Any = ids
    if is_table(values):
        raise bad_request(f"a {type(ids).__name__} is not a list of ids: pass its column of them")
    if hasattr(values, "to_pylist"):
        values = values.to_pylist()
    elif hasattr(values, "tolist"):
        values = values.tolist()
    texts = []
    for value in [values] if is_one(values) else values:
        if isinstance(value, bool) or not isinstance(value, int | str | Integral | UUID):
            raise bad_request(f"an id is a string or an integer, or a UUID, not {value!r:.64}")
        texts.append(value if isinstance(value, str) else str(value))
    return texts


def field_columns(fields: Any, ids: list[str], one_row: bool) -> dict[Any, Any]:
    """Return each field's values, by name. `one_row` says that the id came on its own."""
    if fields is None:
        return {}
    if (rows := field_rows(fields, ids)) is not None:
        return _transposed(rows)
    named = dict(fields.items())
    if one_row:
        return {name: _one_value(value) for name, value in named.items()}
    _refuse_frame_as_dict(named, ids)
    return {name: _values_of(name, values, len(ids)) for name, values in named.items()}


def field_rows(fields: Any, ids: list[str]) -> list[Any] | None:
    """Return the fields as a list, if they come row by row and not by name."""
    if fields is None or is_table(fields) or isinstance(fields, Mapping):
        return None
    if _is_labelled_row(fields):
        return None
    if is_one(fields) or isinstance(fields, set | frozenset):
        raise _misshapen(f"it is {type(fields).__name__}")
    rows: list[Any] = fields.to_pylist() if hasattr(fields, "to_pylist") else list(fields)
    if len(rows) != len(ids):
        raise _misshapen(f"it has {len(rows)} rows for {len(ids)} ids")
    return rows


def _misshapen(reason: str) -> CairnError:
    return bad_request(f"{FIELD_FORMS}. But {reason}")


def _is_labelled_row(fields: Any) -> bool:
    """Tell a row of a pandas frame from a column of dicts. Both are a Series."""
    return hasattr(fields, "items") and not any(isinstance(v, Mapping) for _, v in fields.items())


def _transposed(rows: Sequence[Any]) -> dict[Any, Any]:
    columns: dict[Any, list[Any]] = {}
    for position, row in enumerate(rows):
        if not isinstance(row, Mapping):
            if _values.is_missing(row):
                continue
            raise _misshapen(f"row {position} is {type(row).__name__}")
        for name, value in row.items():
            if name not in columns:
                columns[name] = [None] * len(rows)
            columns[name][position] = value
    return columns


def _one_value(value: Any) -> Any:
    if isinstance(value, Mapping) or is_one(value):
        return [value]
    if hasattr(value, "to_pylist"):
        value = value.to_pylist()
    members = list(value)
    # [["a", "b"]] is a column of one list, as it would be beside a list of one id.
    return members if len(members) == 1 and is_text_list(members[0]) else [members]


def _values_of(name: Any, values: Any, rows: int) -> Any:
    if isinstance(values, set | frozenset) and len(values) > 1:
        raise _misshapen(f"field {name!r} is a set, which has no order")
    return [values] * rows if isinstance(values, Mapping) or is_one(values) else values


def _refuse_frame_as_dict(named: dict[Any, Any], ids: list[str]) -> None:
    """Refuse dicts that have an entry for each row, which would be stored whole in every row."""
    objects = {name: value for name, value in named.items() if isinstance(value, Mapping)}
    if objects and len(objects) == len(named) and set(map(str, named)) >= set(ids):
        raise _misshapen("its keys are the ids")
    for name, value in objects.items():
        only_objects = len(objects) == len(named) and len(ids) > 1
        if set(map(str, value)) >= set(ids) or (only_objects and len(value) == len(ids)):
            raise _misshapen(f"field {name!r} is a dict with a key for each row")
        if keys := [key for key in value if not isinstance(key, str)]:
            raise _misshapen(f"field {name!r} is a dict with the key {keys[0]!r:.40}, not a string")
