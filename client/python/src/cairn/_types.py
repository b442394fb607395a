"""What the calls take and return, and how the results are read from replies."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypedDict
from uuid import UUID

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._offsets import Offsets

Json: TypeAlias = dict[str, Any]
Id: TypeAlias = str | int | np.integer[Any] | UUID
Ids: TypeAlias = Id | Iterable[Id]

Vectors: TypeAlias = ArrayLike | Sequence[ArrayLike | None] | None
"""A matrix, or a vector or None for each row. Beside one id, it may be that row's."""

Fields: TypeAlias = Mapping[str, Any] | Iterable[Mapping[str, Any] | None] | Any
"""A value or a column for each name, a dict for each row, or a frame."""


class CountOptions(TypedDict, total=False):
    after: Mapping[int, int] | None
    snapshot: int | None
    timeout: float | None


class RowsOptions(CountOptions, total=False):
    fields: Sequence[str] | None
    return_vectors: bool


class ReadOptions(CountOptions, total=False):
    fields: Sequence[str] | None
    allow_partial: bool


class SearchOptions(ReadOptions, total=False):
    recall: float | None
    beam: int | None
    exact: bool
    filter: Mapping[str, Any] | None
    max_distance: float | None
    return_vectors: bool
    group_by: str | None
    group_size: int | None
    page_after: "Hit | Mapping[str, Any] | None"


@dataclass(slots=True)  # a frozen one takes three times as long to make
class Hit:
    """A row that a search found. A smaller distance is nearer."""

    id: str
    distance: float
    fields: dict[str, Any]
    vector: NDArray[np.float32] | None = field(default=None, compare=False)
    group: Any = None


class Hits(list[Hit]):
    """One query's hits, nearest first, and the state of the collection that gave them."""

    snapshot: int
    offsets: Offsets
    missing_shards: list[int]

    @property
    def ids(self) -> list[str]:
        return [hit.id for hit in self]


@dataclass(frozen=True, slots=True, eq=False)
class Row:
    """A stored row. Its vector is None if it has none, or if a listing did not ask for it.

    In a listing, `partition` is set if the row is in another than the one that its id is routed to.
    """

    id: str
    vector: NDArray[np.float32] | None
    fields: dict[str, Any]
    partition: int | None = field(default=None, repr=False)


class Page(list[Row]):
    """Some rows of a listing. `cursor` asks for the next, and is None on the last page."""

    cursor: str | None
    snapshot: int
    offsets: Offsets


class LiveRecall(TypedDict):
    """The mean recall of the searches at the default target, and its number of audits."""

    recall: float | None
    queries: int


@dataclass(frozen=True, slots=True)
class Status:
    """A collection's settings, counts and problems."""

    name: str
    dim: int
    metric: str
    topic: str
    partitions: int
    shards: int
    rows: int
    tail_rows: int
    rejected: int
    snapshot: int
    offsets: Offsets
    calibration: list[dict[str, Any]]
    problems: list[str]
    missing_shards: list[int]
    live_recall: LiveRecall
    incarnation: str
    stale: bool = False
    fields: list[str] = field(default_factory=list)
    more_fields: bool = False
    id_column: str = ""
    vector_column: str = ""
    keyed: bool = False
    read_only: bool = False
    exclude_columns: list[str] = field(default_factory=list)
    null_vector: str = ""
    rows_without_vector: int = 0
    unapplied_patches: int = 0
    worst_recall: dict[str, Any] | None = None
    raised: list[dict[str, Any]] = field(default_factory=list)


def _vector(row: Json) -> NDArray[np.float32] | None:
    return np.array(row["vector"], np.float32) if row.get("vector") else None


def read_hits(result: Json, reply: Json) -> Hits:
    found = Hits()
    for hit in result.get("hits") or ():
        vector, fields = _vector(hit), hit.get("fields") or {}
        found.append(Hit(hit["id"], float(hit["distance"]), fields, vector, hit.get("group")))
    found.snapshot, found.offsets = reply["snapshot"], reply["offsets"].copy()
    found.missing_shards = reply.get("missing_shards") or []
    return found


def read_page(reply: Json) -> Page:
    rows = Page(
        Row(row["id"], _vector(row), row.get("fields") or {}, row.get("partition"))
        for row in reply.get("rows") or []
    )
    rows.cursor = reply.get("cursor")
    rows.snapshot, rows.offsets = reply["snapshot"], reply["offsets"]
    return rows


def read_status(reply: Json) -> Status:
    for name in ("calibration", "problems", "missing_shards", "fields"):
        reply[name] = reply.get(name) or []
    return Status(**{name: reply[name] for name in Status.__annotations__ if name in reply})
