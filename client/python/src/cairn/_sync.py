"""The plain client."""

import asyncio
import os
import threading
import weakref
from collections.abc import Coroutine, Iterator, Mapping
from typing import Any, Self, TypeVar, Unpack

from numpy.typing import ArrayLike

from ._async import AsyncClient
from ._config import Config
from ._errors import bad_request
from ._offsets import Offsets
from ._types import (
    CountOptions,
    Hits,
    Ids,
    Page,
    ReadOptions,
    Row,
    RowsOptions,
    SearchOptions,
    Status,
)

T = TypeVar("T")


class _Background:
    """An event loop on a thread of its own, which works whether or not the caller has one."""

    def __init__(self, client: AsyncClient) -> None:
        self.pid = os.getpid()
        self.loop = asyncio.new_event_loop()
        self.stopping = asyncio.Event()
        self.thread = threading.Thread(target=self.serve, args=[client], name="cairn", daemon=True)
        self.thread.start()

    def serve(self, client: AsyncClient) -> None:
        with asyncio.Runner(loop_factory=lambda: self.loop) as runner:
            runner.run(self.stopping.wait())
            runner.run(client.close())

    def stop(self) -> None:
        if self.pid == os.getpid():
            self.loop.call_soon_threadsafe(self.stopping.set)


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
        self._lock = threading.Lock()
        self._running: tuple[_Background, weakref.finalize[[], Client]] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect. A later call connects again."""
        with self._lock:
            if self._running and self._running[0].pid == os.getpid():
                (background, stop), self._running = self._running, None
                stop()
                background.thread.join()

    def put(self, ids: Ids, vectors: ArrayLike, fields: Mapping[str, Any] | None = None) -> Offsets:
        """Write one row for each id, replacing any row that has it.

        `fields` maps a name to a value for each row, or to one value for them all.
        Returns once Kafka has every row. Raises `RowError`, and sends nothing, if a row is bad.
        """
        return self._run(self._client.put(ids, vectors, fields))

    def put_table(self, table: Any, *, id: str = "id", vector: str = "vector") -> Offsets:
        """Write an Arrow table, or a pandas or Polars frame, in the manner of `put`.

        `id` and `vector` name those columns. True in `_deleted` deletes; the rest are fields.
        """
        return self._run(self._client.put_table(table, id=id, vector=vector))

    def delete(
        self, ids: Ids | None = None, *, filter: Mapping[str, Any] | None = None, all: bool = False
    ) -> Offsets:
        """Delete one id or many, which need not exist, or else the rows that pass a filter.

        A filter sees every write that Kafka had acknowledged before the call, and its receipt is a
        `Deleted`. One with no condition needs `all=True`.
        """
        return self._run(self._client.delete(ids, filter=filter, all=all))

    def latest(self) -> Offsets:
        """Return a receipt for every write that Kafka has acknowledged, whoever made it."""
        return self._run(self._client.latest())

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
        return self._run(self._client.search(vector, k, like=like, **options))

    def search_many(
        self, vectors: ArrayLike, k: int = 10, **options: Unpack[SearchOptions]
    ) -> list[Hits]:
        """Search for each row of a matrix of any size, with the options of `search`."""
        return self._run(self._client.search_many(vectors, k, **options))

    def get(self, ids: Ids, **options: Unpack[ReadOptions]) -> list[Row | None]:
        """Return the row of each id, in order, or None for an id that has none."""
        return self._run(self._client.get(ids, **options))

    def count(
        self, filter: Mapping[str, Any] | None = None, **options: Unpack[CountOptions]
    ) -> int:
        """Return the exact number of rows that pass a filter."""
        return self._run(self._client.count(filter, **options))

    def rows(
        self,
        filter: Mapping[str, Any] | None = None,
        *,
        limit: int | None = None,
        **options: Unpack[RowsOptions],
    ) -> Iterator[Row]:
        """Yield the rows that pass a filter, in order of id. A row that stays live comes once."""
        pages = self._client._pages(filter, limit, options)

        async def following() -> Page | None:
            return await anext(pages, None)

        while (page := self._run(following())) is not None:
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
        return self._run(self._client.page(filter, limit=limit, cursor=cursor, **options))

    def status(
        self, *, after: Mapping[int, int] | None = None, timeout: float | None = None
    ) -> Status:
        """Describe the collection. Like any read, this waits for the client's own writes."""
        return self._run(self._client.status(after=after, timeout=timeout))

    def _run(self, call: Coroutine[Any, Any, T]) -> T:
        with self._lock:
            if self._running is None:
                background = _Background(self._client)
                stop = weakref.finalize(self, background.stop)
                stop.atexit = False
                self._running = background, stop
            background = self._running[0]
            if background.pid != os.getpid():
                call.close()
                raise bad_request("a client does not survive fork: make one in each process")
            future = asyncio.run_coroutine_threadsafe(call, background.loop)
        try:
            return future.result()
        finally:
            future.cancel()  # on Ctrl-C
