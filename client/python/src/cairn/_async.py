"""The client itself. The plain one runs its calls in a loop of its own."""

import asyncio
import functools
import math
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from typing import Any, Self, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _messages, _rows, _tables, _types
from ._arguments import id_texts
from ._config import Config
from ._errors import CairnError, bad_request
from ._offsets import Deleted, Offsets, advance
from ._session import Session
from ._types import (
    CountOptions,
    Fields,
    Hit,
    Hits,
    Ids,
    Json,
    Page,
    ReadOptions,
    Row,
    RowsOptions,
    SearchOptions,
    Status,
    Vectors,
)

T = TypeVar("T")

# The parts of a batch are small enough to spread over replicas, and to end within a timeout.
PART, EXACT_PART, PARTS_IN_FLIGHT = 256, 16, 4
# A request costs about as much as searching for four queries, so smaller parts gain nothing.
SMALLEST_PART = 16
# A first guess, which a reply that is too large corrects.
HIT_BYTES, ELEMENT_BYTES = 64, 12
# The most rows that a page may have.
MAX_ROWS = 10_000


def _matrix(vectors: ArrayLike, ndim: int) -> NDArray[np.float32]:
    array = _tables.numbers(vectors)
    if ndim == 2 and array.shape == (0,):
        return np.empty((0, 0), np.float32)
    if array.ndim != ndim and not (array.ndim == 2 and len(array) == 1):
        raise bad_request(
            f"the shape is {array.shape}: search takes one vector, and search_many a matrix"
        )
    if array.dtype != "<f4":
        with np.errstate(over="ignore"):
            array = array.astype("<f4")
    return np.ascontiguousarray(array)


def _passes_all(filter: Any) -> bool:
    """Report whether a filter passes every row without having a condition."""

    def holds(key: str, value: Any) -> bool:
        parts = value if isinstance(value, list | tuple) else [None]
        return key in ("$and", "$or") and (all if key == "$and" else any)(map(_passes_all, parts))

    return isinstance(filter, Mapping) and all(holds(key, value) for key, value in filter.items())


async def _in_parts(
    count: int, size: int, ask: Callable[[int, int], Awaitable[list[T]]]
) -> list[T]:
    """Ask for count items, size at a time or fewer if a reply is too large. They come in order."""
    slots = asyncio.Semaphore(PARTS_IN_FLIGHT)

    async def halving(start: int, end: int) -> list[T]:
        try:
            async with slots:
                return await ask(start, end)
        except CairnError as error:
            if error.code != "reply_too_large" or end - start == 1:
                raise
        middle = (start + end) // 2
        return await halving(start, middle) + await halving(middle, end)

    starts = range(0, count, size)
    tasks = [asyncio.create_task(halving(start, min(start + size, count))) for start in starts]
    try:
        return [item for items in await asyncio.gather(*tasks) for item in items]
    finally:
        for task in tasks:
            task.cancel()


class AsyncClient:
    """One collection, for asyncio. Its arguments and methods are those of `Client`."""

    def __init__(
        self,
        collection: str,
        config: Config | None = None,
        *,
        timeout: float = 30,
        read_own_writes: bool = True,
    ) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", collection):
            raise bad_request(
                f"{collection!r:.80} is not a collection's name: use up to 64 letters, digits, "
                "- and _, starting with a letter or digit"
            )
        self._session = Session(collection, config or Config(), timeout, read_own_writes)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._session.close()

    async def put(self, ids: Ids, vectors: Vectors, fields: Fields | None = None) -> Offsets:
        """Write one row for each id, replacing any row that has it.

        A vector that is None makes a row without one, which every read but a search finds.
        `fields` is a list with a dict for each row, a frame, or a dict that maps a name to a value
        for each row or to one for them all. With an id on its own, it is that row's dict.
        Returns once Kafka has every row. Raises `RowError`, and sends nothing, if a row is bad.
        """
        table = await asyncio.to_thread(_tables.from_arrays, ids, vectors, fields)
        return await self._write(table, await self._session.writable())

    async def put_table(self, table: Any, *, id: str = "id", vector: str = "vector") -> Offsets:
        """Write an Arrow table, or a pandas or Polars frame, in the manner of `put`.

        `id` and `vector` name those columns, if they do not have usual names such as `embedding`.
        True in `_deleted` deletes; the rest are fields.
        """
        target = await self._session.writable()
        rows = await asyncio.to_thread(_tables.from_frame, table, id, vector, target)
        return await self._write(rows, target)

    async def patch(self, ids: Ids, fields: Fields | None, vectors: Vectors = None) -> Offsets:
        """Change rows, in the manner of `put`. An id without a row gets none.

        Each sets the fields that it has, removes those that are None, merges those that are dicts,
        and sets the vector unless that is None. The rest stay, so writers who change different
        fields lose nothing.
        """
        table = await asyncio.to_thread(_tables.patches, ids, fields, vectors)
        target = await self._session.writable()
        if target.keyed:
            raise bad_request(
                "a keyed collection takes no patches, since compaction would keep the patch and "
                "drop its row: write the whole row"
            )
        return await self._write(table, target)

    async def delete(
        self, ids: Ids | None = None, *, filter: Mapping[str, Any] | None = None, all: bool = False
    ) -> Offsets:
        """Delete one id or many, which need not exist, or else the rows that pass a filter.

        A filter sees every write that Kafka had acknowledged before the call, and spares a row that
        is written again meanwhile. Its receipt is a `Deleted`. With no condition, pass `all=True`.
        """
        if ids is not None and filter is None and not all:
            table = await asyncio.to_thread(_tables.deletions, ids)
            return await self._write(table, await self._session.writable())
        if ids is not None:
            raise bad_request("delete takes ids or filter=, not both: a filter can name the id")
        everything = _passes_all(filter or {})
        if everything and not all:
            raise bad_request(
                "delete needs ids, or filter= with a condition; all=True deletes every row"
            )
        await self._session.writable()
        receipt = Deleted()
        listing = Listing(self, filter, None, {"fields": [], "after": await self.latest()})
        while listing.size:
            page = await listing.next_page()
            written = await self._delete_listed(page, everything) if page else Offsets()
            # A read after the receipt must not be older than the listing either.
            for offsets in (page.offsets, written):
                advance(receipt, offsets)
            receipt.incarnations = page.offsets.incarnations
            receipt.rows += len(page)
        return receipt

    async def latest(self) -> Offsets:
        """Return a receipt for every write that Kafka has acknowledged, whoever made it."""
        return await self._session.latest()

    async def search(
        self,
        vector: ArrayLike | None = None,
        k: int = 10,
        *,
        like: Ids | None = None,
        **options: Unpack[SearchOptions],
    ) -> Hits:
        """Find the k rows nearest to a vector, or to the mean of the rows in `like`."""
        body = self._body(options, SearchOptions, k=k)
        if vector is not None and like is None:
            body["vector"] = _matrix(vector, 1)
        elif like is not None and vector is None:
            body["like"] = id_texts(like)
        else:
            raise bad_request("search needs either a vector or like=")
        reply = await self._session.call("search", body, options.get("timeout"))
        return _types.read_hits(reply["results"][0], reply)

    async def search_many(
        self, vectors: ArrayLike, k: int = 10, **options: Unpack[SearchOptions]
    ) -> list[Hits]:
        """Search for each row of a matrix of any size, with the options of `search`."""
        body = self._body(options, SearchOptions, k=k)
        queries = _matrix(vectors, 2)
        if len(queries) == 0:
            return []
        if "page_after" in body and len(queries) > 1:
            raise bad_request(
                "page_after continues one search, so it cannot go with several vectors"
            )
        hit_bytes = HIT_BYTES
        if options.get("return_vectors"):
            hit_bytes += ELEMENT_BYTES * queries.shape[1]
        hits = max(k, 1) * max(options.get("group_size") or 1, 1)
        room = await self._session.room(body)
        fits = min(room // (4 * queries[0].nbytes // 3 + 6), room // (hit_bytes * hits))
        # Several parts at once use several cores, and one is decoded while others are searched.
        share = max(-(-len(queries) // PARTS_IN_FLIGHT), SMALLEST_PART)
        size = max(1, min(fits, share, EXACT_PART if options.get("exact") else PART))

        async def ask(start: int, end: int) -> list[Hits]:
            part = body | {"vectors": queries[start:end]}
            reply = await self._session.call("search", part, options.get("timeout"))
            for position, result in enumerate(reply["results"], start):
                if error := result.get("error"):
                    raise CairnError(error["code"], f"query {position}: {error['message']}")
            return [_types.read_hits(result, reply) for result in reply["results"]]

        return await _in_parts(len(queries), size, ask)

    async def get(self, ids: Ids, **options: Unpack[ReadOptions]) -> list[Row | None]:
        """Return the row of each id, in order, or None for an id that has none."""
        body, wanted = self._body(options, ReadOptions), id_texts(ids)
        distinct = list(dict.fromkeys(wanted))

        async def ask(start: int, end: int) -> list[Row]:
            part = body | {"ids": distinct[start:end]}
            return _types.read_page(await self._session.call("get", part, options.get("timeout")))

        rows = {row.id: row for row in await _in_parts(len(distinct), PART, ask)}
        return [rows.get(id) for id in wanted]

    async def count(
        self, filter: Mapping[str, Any] | None = None, **options: Unpack[CountOptions]
    ) -> int:
        """Return the exact number of rows that pass a filter."""
        body = self._body(options, CountOptions, filter=filter)
        return int((await self._session.call("count", body, options.get("timeout")))["count"])

    async def page(
        self,
        filter: Mapping[str, Any] | None = None,
        *,
        limit: int | None = None,
        cursor: str | None = None,
        **options: Unpack[RowsOptions],
    ) -> Page:
        """Return one page of `rows`: up to `limit`, or 100, from the `cursor` of the last page."""
        body = self._body(options, RowsOptions, filter=filter, limit=limit, cursor=cursor)
        return _types.read_page(await self._session.call("rows", body, options.get("timeout")))

    async def rows(
        self,
        filter: Mapping[str, Any] | None = None,
        *,
        limit: int | None = None,
        **options: Unpack[RowsOptions],
    ) -> AsyncIterator[Row]:
        listing = Listing(self, filter, limit, options)
        while listing.size:
            for row in await listing.next_page():
                yield row

    async def status(
        self, *, after: Mapping[int, int] | None = None, timeout: float | None = None
    ) -> Status:
        """Describe the collection. Like any read, this waits for the client's own writes."""
        body = self._body({"after": after}, ReadOptions)
        return _types.read_status(await self._session.call("status", body, timeout))

    async def _write(self, table: Any, target: Status) -> Offsets:
        blocks = await asyncio.to_thread(_rows.blocks, table, target)
        routed = [functools.partial(_messages.route, rows, target.partitions) for rows in blocks]
        return await self._session.write(routed, target)

    async def _delete_listed(self, page: Page, everything: bool) -> Offsets:
        target = await self._session.writable()
        shares = list(_messages.route_listed(page, target.partitions, everything))
        return await self._session.write([lambda _: shares], target)

    def _body(self, options: Mapping[str, Any], known: type, **arguments: Any) -> Json:
        if unknown := options.keys() - known.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        body = {name: value for name, value in options.items() if value is not None}
        body.pop("timeout", None)
        if "fields" in body:
            names = body["fields"]
            body["fields"] = [names] if isinstance(names, str) else list(names)
        if isinstance(last := body.get("page_after"), Hit):
            body["page_after"] = {"distance": last.distance, "id": last.id}
        if "after" in body and not isinstance(body["after"], Offsets):
            body["after"] = {int(partition): next for partition, next in body["after"].items()}
        return body | arguments


class Listing:
    """A listing's place. `size` is that of its next page, and 0 once there is none.

    Unlike an async generator it belongs to no loop, so it goes on after a `Client` has been closed.
    """

    def __init__(self, client: AsyncClient, filter: Any, limit: int | None, options: Any) -> None:
        self.page = functools.partial(client.page, filter, **options)
        self.cursor: str | None = None
        self.left = math.inf if limit is None else limit
        self.size = int(min(MAX_ROWS, self.left))

    async def next_page(self) -> Page:
        page = await self.page(limit=self.size, cursor=self.cursor)
        self.cursor, self.left = page.cursor, self.left - len(page)
        # A page ends where the message is full, and rows found for it beyond that are wasted.
        wanted = min(max(2 * len(page), 1), MAX_ROWS, self.left)
        self.size = 0 if page.cursor is None else int(wanted)
        return page
