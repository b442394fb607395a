"""Field values that no one Arrow type holds, which a message carries as JSON."""

import json
import math
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

MAX_NESTING = 32
MAX_PREFIX_BYTES = 256
DATE_KEY = "$date"


def is_missing(value: Any) -> bool:
    """Report whether a value is None, NaN, or one of pandas' and NumPy's words for those."""
    if isinstance(value, float | np.floating | datetime | np.datetime64 | Decimal):
        return bool(value != value)
    return value is None or type(value).__name__ == "NAType"


def time_text(value: date | np.datetime64) -> str:
    """Return RFC 3339. A time without a zone is in UTC, and a date is its midnight."""
    if isinstance(value, np.datetime64):
        return f"{np.datetime_as_string(value, 'ns' if value.dtype == 'M8[ns]' else 'us')}Z"
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).isoformat()
    return f"{value.isoformat()}T00:00:00Z"


def _number(value: float | np.floating[Any] | Decimal) -> int | float:
    if isinstance(value, Decimal) and value.as_tuple().exponent == 0:
        return int(value)
    # NumPy prints the shortest digits of a narrow float, which is what its writer meant.
    number = float(str(value))
    if math.isinf(number):
        raise ValueError("is infinite")
    return number


def plain(value: Any, depth: int = 0) -> Any:
    """Return a value in JSON's types. A ValueError's text reads on from the field's name."""
    if is_missing(value):
        return None
    if isinstance(value, str | bool | int):
        return value
    if isinstance(value, float | np.floating | Decimal):
        return _number(value)
    if isinstance(value, date | np.datetime64):
        return {DATE_KEY: time_text(value)}
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, np.bool_ | np.integer) and not isinstance(value, np.timedelta64):
        return value.item()
    if isinstance(value, bytes | bytearray | memoryview) or not isinstance(value, Iterable):
        raise ValueError(
            f"holds {type(value).__name__}: drop it, or make it a bool, number, string, time, "
            "or a list or dict of those"
        )
    if depth == MAX_NESTING:
        raise ValueError(f"is nested more than {MAX_NESTING} deep")
    if not isinstance(value, Mapping):
        return [plain(member, depth + 1) for member in value]
    if keys := [key for key in value if not isinstance(key, str)]:
        raise ValueError(f"holds a dict with the key {keys[0]!r:.40}, and keys must be strings")
    return {key: plain(member, depth + 1) for key, member in value.items()}


def to_json(name: str, value: Any) -> tuple[bytes | None, int]:
    """Return a field's JSON, and the most that it takes up when it is stored."""
    if (value := plain(value)) is None:
        return None, 0
    try:
        text = json.dumps(value, ensure_ascii=False, separators=(",", ":")).encode()
    except UnicodeEncodeError as error:
        raise ValueError("is not valid Unicode") from error
    return text, _stored_bytes(name, value)


def _text_bytes(text: str) -> int:
    size = len(text.encode())
    return size + (1 if size < 128 else 3)


def _stored_bytes(name: str, value: Any, in_list: bool = False) -> int:
    """Bound what a plain value takes. Outside a list, each member of an object is a named field."""
    if isinstance(value, dict) and value.keys() != {DATE_KEY}:
        if len(name.encode()) > MAX_PREFIX_BYTES:
            raise ValueError(f"has an object whose dotted name is over {MAX_PREFIX_BYTES} bytes")
        members = sum(_stored_bytes(f"{name}.{key}", value[key], in_list) for key in value)
        return members + (4 + sum(map(_text_bytes, value)) if in_list else 0)
    label = 0 if in_list else _text_bytes(name)
    if isinstance(value, str):
        return label + 1 + _text_bytes(value)
    if isinstance(value, list):
        return label + 4 + sum(_stored_bytes(name, member, in_list=True) for member in value)
    if isinstance(value, int):
        bits = value.bit_length()
        return label + 2 + (bits // 7 if bits < 64 else len(str(value)))
    return label + (1 if value is None else 12 if isinstance(value, dict) else 9)
