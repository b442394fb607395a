"""The plain client."""

from collections.abc import Iterator, Mapping
from typing import Any, Self, Unpack

from numpy.typing import ArrayLike

from ._async import AsyncClient
from ._config import Config
from ._loop import Runner
from ._offsets import Offsets
from ._replies import Paging
from ._types import (
    CountOptions,
    Fields,
    Hits,
    Ids,
    Page,
    ReadOptions,
    Row,
    RowsOptions,
    SearchOptions,
    Status,
)


class Client:
    """One collection. It connects on first use, and threads may share it.

    `timeout` is the seconds allowed for each request, and for each message that is written.
    With `read_own_writes`, every read waits until it reflects this client's writes.
    """

    def __init__(
        self,
        collection: str,
        config: Config | None = None,
        *,
        timeout: float = 30,
        read_own_writes: bool = True,
    ) -> None:
        self._client = AsyncClient(
            collection, config, timeout=timeout, read_own_writes=read_own_writes
        )
        self._runner = Runner(self._client.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect. A later call connects again."""
        self._runner.close()

    def put(self, ids: Ids, vectors: ArrayLike, fields: Fields | None = None) -> Offsets:
        """Write one row for each id, replacing any row that has it.

        `fields` is a list with a dict for each row, a frame, or a dict that maps a name to a value
        for each row or to one for them all. With an id on its own, it is that row's dict.
        Returns once Kafka has every row. Raises `RowError`, and sends nothing, if a row is bad.
        """
        return self._runner.run(self._client.put(ids, vectors, fields))

    def put_table(self, table: Any, *, id: str = "id", vector: str = "vector") -> Offsets:
        """Write an Arrow table, or a pandas or Polars frame, in the manner of `put`.

        `id` and `vector` name those columns, if they do not have usual names such as `embedding`.
        True in `_deleted` deletes; the rest are fields.
        """
        return self._runner.run(self._client.put_table(table, id=id, vector=vector))

    def delete(
        self, ids: Ids | None = None, *, filter: Mapping[str, Any] | None = None, all: bool = False
    ) -> Offsets:
        """Delete one id or many, which need not exist, or else the rows that pass a filter.

        A filter sees every write that Kafka had acknowledged before the call, and its receipt is a
        `Deleted`. One with no condition needs `all=True`.
        """
        return self._runner.run(self._client.delete(ids, filter=filter, all=all))

    def latest(self) -> Offsets:
        """Return a receipt for every write that Kafka has acknowledged, whoever made it."""
        return self._runner.run(self._client.latest())

    def search(
        self,
        vector: ArrayLike | None = None,
        k: int = 10,
        *,
        like: Ids | None = None,
        **options: Unpack[SearchOptions],
    ) -> Hits:
        """Find the k rows nearest to a vector, or to the mean of the rows in `like`.

        The options are recall, beam, exact, filter, max_distance, fields, return_vectors, group_by,
        group_size, page_after, after, snapshot, allow_partial and timeout.
        """
        return self._runner.run(self._client.search(vector, k, like=like, **options))

    def search_many(
        self, vectors: ArrayLike, k: int = 10, **options: Unpack[SearchOptions]
    ) -> list[Hits]:
        """Search for each row of a matrix of any size, with the options of `search`."""
        return self._runner.run(self._client.search_many(vectors, k, **options))

    def get(self, ids: Ids, **options: Unpack[ReadOptions]) -> list[Row | None]:
        """Return the row of each id, in order, or None for an id that has none."""
        return self._runner.run(self._client.get(ids, **options))

    def count(
        self, filter: Mapping[str, Any] | None = None, **options: Unpack[CountOptions]
    ) -> int:
        """Return the exact number of rows that pass a filter."""
        return self._runner.run(self._client.count(filter, **options))

    def rows(
        self,
        filter: Mapping[str, Any] | None = None,
        *,
        limit: int | None = None,
        **options: Unpack[RowsOptions],
    ) -> Iterator[Row]:
        """Yield the rows that pass a filter, in order of id. A row that stays live comes once."""
        paging = Paging(limit)
        while paging.size:
            page = self.page(filter, limit=paging.size, cursor=paging.cursor, **options)
            paging.advance(page)
            yield from page

    def page(
        self,
        filter: Mapping[str, Any] | None = None,
        *,
        limit: int | None = None,
        cursor: str | None = None,
        **options: Unpack[RowsOptions],
    ) -> Page:
        """Return one page of `rows`: up to `limit`, or 100, from the `cursor` of the last page."""
        return self._runner.run(self._client.page(filter, limit=limit, cursor=cursor, **options))

    def status(
        self, *, after: Mapping[int, int] | None = None, timeout: float | None = None
    ) -> Status:
        """Describe the collection. Like any read, this waits for the client's own writes."""
        return self._runner.run(self._client.status(after=after, timeout=timeout))
