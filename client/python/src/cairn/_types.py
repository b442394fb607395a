"""What the calls take and return."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypedDict
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

Id: TypeAlias = str | int | np.integer[Any] | UUID
Ids: TypeAlias = Id | Iterable[Id]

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


@dataclass(frozen=True, slots=True)
class Hit:
    """A row that a search found. A smaller distance is nearer."""

    id: str
    distance: float
    fields: dict[str, Any]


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
    """A stored row."""

    id: str
    vector: NDArray[np.float32]
    fields: dict[str, Any]


class LiveRecall(TypedDict):
    """The mean recall of recently audited searches at the default target, and their number."""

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
