"""The client itself. The plain one runs it on a thread."""

import asyncio
import base64
import dataclasses
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from . import _rows, _tables
from ._config import Config
from ._errors import CairnError, RowError, bad_request
from ._kafka import Writer
from ._nats import Caller, Json, encode
from ._types import Hit, Hits, Ids, ReadOptions, Receipt, Row, SearchOptions, Status

# The parts of a batch are small enough to spread over replicas, and to end within a timeout.
PART, EXACT_PART, PARTS_IN_FLIGHT = 256, 16, 4
# A first guess, which a reply that is too large corrects.
HIT_BYTES = 64
# A collection can be dropped and made again, so its settings are asked for this often.
SETTINGS_LIFETIME = 1.0
# If no query worker answers, writes go on for this long before they ask again.
SETTINGS_GRACE = 30.0


def _offsets(reply: Json) -> Receipt:
    return {int(partition): next for partition, next in (reply.get("offsets") or {}).items()}


def _advance(offsets: Receipt, to: Mapping[int, int]) -> None:
    for partition, next in to.items():
        offsets[int(partition)] = max(offsets.get(int(partition), 0), next)


def _base64(vectors: ArrayLike, ndim: int) -> list[str]:
    array = _tables.numbers(vectors)
    if ndim == 2 and array.shape == (0,):
        return []
    if array.ndim != ndim:
        raise bad_request(
            f"the shape is {array.shape}: search takes one vector, and search_many a matrix"
        )
    with np.errstate(over="ignore"):
        rows = np.atleast_2d(array).astype("<f4")
    return [base64.b64encode(row.tobytes()).decode() for row in rows]


def _hits(result: Json, reply: Json) -> Hits:
    found = result.get("hits") or []
    hits = Hits(Hit(h["id"], float(h["distance"]), h.get("fields") or {}) for h in found)
    hits.snapshot, hits.offsets = reply["snapshot"], _offsets(reply)
    hits.missing_shards = reply.get("missing_shards") or []
    return hits


async def _in_parts(
    items: Sequence[str], size: int, ask: Callable[[Sequence[str]], Awaitable[Json]]
) -> list[Json]:
    """Ask for items, size at a time or fewer if a reply is too large. Replies come in order."""
    slots = asyncio.Semaphore(PARTS_IN_FLIGHT)

    async def halving(part: Sequence[str]) -> list[Json]:
        try:
            async with slots:
                return [await ask(part)]
        except CairnError as error:
            if error.code != "reply_too_large" or len(part) == 1:
                raise
        return await halving(part[: len(part) // 2]) + await halving(part[len(part) // 2 :])

    tasks = [asyncio.create_task(halving(items[i : i + size])) for i in range(0, len(items), size)]
    try:
        return [reply for replies in await asyncio.gather(*tasks) for reply in replies]
    finally:
        for task in tasks:
            task.cancel()


class AsyncClient:
    """One collection, for asyncio. It has the methods of `Client`, which documents them."""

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
        config = config or Config()
        self._timeout = timeout
        self._read_own_writes = read_own_writes
        self._caller = Caller(config, collection)
        self._writer = Writer(config, timeout)
        self._written: Receipt = {}
        self._settings: Status | None = None
        self._settings_expire = 0.0

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._writer.close()
        await self._caller.close()

    async def put(
        self, ids: Ids, vectors: ArrayLike, fields: Mapping[str, Any] | None = None
    ) -> Receipt:
        return await self._write(lambda: _tables.from_arrays(ids, vectors, fields))

    async def put_table(self, table: Any, *, id: str = "id", vector: str = "vector") -> Receipt:
        return await self._write(lambda: _tables.from_frame(table, id, vector))

    async def delete(self, ids: Ids) -> Receipt:
        return await self._write(lambda: _tables.deletions(ids))

    async def search(
        self, vector: ArrayLike, k: int = 10, **options: Unpack[SearchOptions]
    ) -> Hits:
        body = self._body(options, SearchOptions) | {"k": k, "vector": _base64(vector, 1)[0]}
        reply = await self._call("search", body, options.get("timeout"))
        return _hits(reply["results"][0], reply)

    async def search_many(
        self, vectors: ArrayLike, k: int = 10, **options: Unpack[SearchOptions]
    ) -> list[Hits]:
        body = self._body(options, SearchOptions) | {"k": k}
        queries = _base64(vectors, 2)
        if not queries:
            return []
        room = await self._caller.max_payload() - len(encode(body)) - 1024
        fits = min(room // (len(queries[0]) + 3), room // (HIT_BYTES * max(k, 1)))
        replies = await _in_parts(
            queries,
            max(1, min(fits, EXACT_PART if options.get("exact") else PART)),
            lambda part: self._call("search", body | {"vectors": part}, options.get("timeout")),
        )
        found: list[Hits] = []
        for reply in replies:
            for result in reply["results"]:
                if error := result.get("error"):
                    raise CairnError(error["code"], f"query {len(found)}: {error['message']}")
                found.append(_hits(result, reply))
        return found

    async def get(self, ids: Ids, **options: Unpack[ReadOptions]) -> list[Row | None]:
        body, wanted = self._body(options, ReadOptions), _tables.id_texts(ids)
        replies = await _in_parts(
            list(dict.fromkeys(wanted)),
            PART,
            lambda part: self._call("get", body | {"ids": part}, options.get("timeout")),
        )
        rows = {
            row["id"]: Row(row["id"], np.array(row["vector"], np.float32), row.get("fields") or {})
            for reply in replies
            for row in reply.get("rows") or []
        }
        return [rows.get(id) for id in wanted]

    async def status(
        self, *, after: Mapping[int, int] | None = None, timeout: float | None = None
    ) -> Status:
        return await self._status(self._body({"after": after}, ReadOptions), timeout)

    async def _status(self, body: Json, timeout: float | None) -> Status:
        reply = await self._call("status", body, timeout)
        reply["offsets"] = _offsets(reply)
        for name in ("calibration", "problems", "missing_shards"):
            reply[name] = reply.get(name) or []
        # An older worker sends no live_recall.
        known = (field.name for field in dataclasses.fields(Status))
        return Status(**{name: reply[name] for name in known if name in reply})

    def _body(self, options: Mapping[str, Any], known: type) -> Json:
        if unknown := options.keys() - known.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        body = {name: value for name, value in options.items() if value is not None}
        body.pop("timeout", None)
        if "fields" in body:
            names = body["fields"]
            body["fields"] = [names] if isinstance(names, str) else list(names)
        # A retained version holds no later writes, so there is nothing to wait for.
        after = dict(self._written) if self._read_own_writes and "snapshot" not in body else {}
        _advance(after, body.pop("after", {}))
        return body | {"after": after} if after else body

    async def _call(self, operation: str, body: Json, timeout: float | None) -> Json:
        try:
            seconds = self._timeout if timeout is None else timeout
            return await self._caller.call(operation, body, seconds)
        except CairnError as error:
            if error.code == "not_found" and "snapshot" not in body:
                self._written, self._settings = {}, None
            raise

    async def _target(self) -> Status:
        """Return where writes go. Once that is known, they outlive the query workers."""
        if self._settings is None or time.monotonic() > self._settings_expire:
            try:
                patience = SETTINGS_LIFETIME if self._settings else None
                self._settings = await self._status({}, patience)
                self._settings_expire = time.monotonic() + SETTINGS_LIFETIME
            except CairnError:
                if self._settings is None:
                    raise
                self._settings_expire = time.monotonic() + SETTINGS_GRACE
        return self._settings

    async def _write(self, make_table: Callable[[], Any]) -> Receipt:
        table = await asyncio.to_thread(make_table)
        target = await self._target()
        try:
            blocks = await asyncio.to_thread(_rows.blocks, table, target)
        except RowError:
            # The rows may suit a collection that has just been made again.
            self._settings_expire = 0
            old, target = target, await self._target()
            if (old.dim, old.metric) == (target.dim, target.metric):
                raise
            blocks = await asyncio.to_thread(_rows.blocks, table, target)
        receipt: Receipt = {}
        for block in blocks:
            before = dict(self._written)
            offsets = await asyncio.to_thread(self._writer.send, block, target)
            if any(next <= before.get(partition, 0) for partition, next in offsets.items()):
                # Offsets only go back when the collection was made again.
                self._written = {}
            _advance(self._written, offsets)
            _advance(receipt, offsets)
        return receipt
