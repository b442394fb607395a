"""What the calls take and return."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypedDict
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

Id: TypeAlias = str | int | np.integer[Any] | UUID
Ids: TypeAlias = Id | Iterable[Id]

Fields: TypeAlias = Mapping[str, Any] | Iterable[Mapping[str, Any] | None] | Any
"""A value or a column for each name, a dict for each row, or a frame."""

Receipt: TypeAlias = dict[int, int]
"""Partition → next offset. Pass it as `after` to make any client see the write."""


class ReadOptions(TypedDict, total=False):
    fields: Sequence[str] | None
    after: Mapping[int, int] | None
    snapshot: int | None
    allow_partial: bool
    timeout: float | None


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


class CountOptions(TypedDict, total=False):
    after: Mapping[int, int] | None
    snapshot: int | None
    timeout: float | None


class RowsOptions(CountOptions, total=False):
    fields: Sequence[str] | None
    return_vectors: bool


@dataclass(frozen=True, slots=True)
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
    offsets: Receipt
    missing_shards: list[int]

    @property
    def ids(self) -> list[str]:
        return [hit.id for hit in self]


@dataclass(frozen=True, slots=True, eq=False)
class Row:
    """A stored row. In a listing, its vector is empty unless it was asked for."""

    id: str
    vector: NDArray[np.float32]
    fields: dict[str, Any]


class Page(list[Row]):
    """Some rows of a listing. `cursor` asks for the next, and is None on the last page."""

    cursor: str | None
    snapshot: int
    offsets: Receipt


class LiveRecall(TypedDict):
    """The mean recall of the searches at the default target, and its number of audits."""

    recall: float | None
    queries: int


def _not_audited() -> LiveRecall:
    return {"recall": None, "queries": 0}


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
    offsets: Receipt
    calibration: list[dict[str, Any]]
    problems: list[str]
    missing_shards: list[int]
    live_recall: LiveRecall = field(default_factory=_not_audited)
    incarnation: str = ""
    stale: bool = False
    fields: list[str] = field(default_factory=list)
    more_fields: bool = False
    id_column: str = ""
    vector_column: str = ""
    keyed: bool = False
    worst_recall: dict[str, Any] | None = None
    raised: list[dict[str, Any]] = field(default_factory=list)
