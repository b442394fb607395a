"""Reads Arrow arrays, however they are laid out."""

from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

is_a = pa.types


def is_list(kind: Any) -> bool:
    return bool(is_a.is_list(kind) or is_a.is_large_list(kind) or is_a.is_fixed_size_list(kind))


def plain(array: Any) -> Any:
    """Undo dictionaries, of which every message would carry a whole copy, and string views."""
    if array.type == pa.uuid():
        return pa.array([value and str(value) for value in array.to_pylist()], pa.string())
    if isinstance(array, pa.ExtensionArray):
        return plain(array.storage)
    if is_a.is_dictionary(array.type):
        return plain(array.dictionary).take(array.indices)
    return array.cast(pa.string()) if array.type in (pa.large_string(), pa.string_view()) else array


def list_lengths(lists: Any) -> NDArray[np.int64]:
    return np.asarray(pc.list_value_length(lists).fill_null(0), np.int64)


def python(array: Any) -> list[Any]:
    """Return an array's values. Unlike to_pylist, this keeps narrow floats and nanoseconds."""
    array = plain(array)
    kind, valid = array.type, np.asarray(array.is_valid())
    values: list[Any]
    if is_a.is_map(kind):
        entries = pa.list_(pa.struct([kind.key_field, kind.item_field]))
        key, item = kind.key_field.name, kind.item_field.name
        values = [{e[key]: e[item] for e in row or ()} for row in python(array.cast(entries))]
    elif is_a.is_struct(kind):
        members = {
            field.name: python(child) for field, child in zip(kind, array.flatten(), strict=True)
        }
        values = [{name: members[name][i] for name in members} for i in range(len(array))]
    elif is_list(kind) or is_a.is_list_view(kind) or is_a.is_large_list_view(kind):
        flat, ends = python(array.flatten()), list_lengths(array).cumsum().tolist()
        values = [flat[start:end] for start, end in pairwise([0, *ends])]
    elif is_a.is_floating(kind) or is_a.is_timestamp(kind):
        values = list(array.to_numpy(zero_copy_only=False))
    else:
        values = array.to_pylist()
    return [value if present else None for value, present in zip(values, valid, strict=True)]
