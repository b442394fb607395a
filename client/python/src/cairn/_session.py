"""What a client knows of its collection: the settings, and the writes that reads must wait for."""

import asyncio
import dataclasses
import time
from collections.abc import Iterable

from . import _nats, _types
from ._config import Config
from ._errors import CairnError
from ._kafka import Routed, Writer
from ._link import Cluster
from ._offsets import UNSURE, Offsets, Writes, advance, incarnations_of, joined, reused
from ._types import Json, Status

# A collection can be dropped and made again. `cairn create` calls the workers' roll for longer than
# this, so a write that follows it knows of the new collection.
SETTINGS_LIFETIME = 0.2
# How long a write waits for news of a collection that it already knows.
SETTINGS_PATIENCE = 1.0
# If no query worker answers, writes go on for this long before they ask again.
SETTINGS_GRACE = 30.0


class Session:
    """Carries one collection's requests and writes, across its being dropped and made again."""

    def __init__(
        self, collection: str, config: Config, timeout: float, read_own_writes: bool
    ) -> None:
        self.cluster = Cluster(config)
        self._collection = collection
        self._timeout = timeout
        self._read_own_writes = read_own_writes
        self._writer = Writer(config, timeout)
        self._written = Writes()
        self._settings: Status | None = None
        self._settings_expire = 0.0

    async def close(self) -> None:
        self._writer.close()
        await self.cluster.close()

    async def room(self, body: Json) -> int:
        """Return how many bytes a request can hold beside this body."""
        rest = len(_nats.encode(body)) + len(_nats.encode(self._written))
        return await self.cluster.max_payload() - rest - 1024

    async def call(self, operation: str, body: Json, timeout: float | None) -> Json:
        """Send a read, which also waits for the client's own writes to the present collection."""
        seconds = self._timeout if timeout is None else timeout
        deadline = time.monotonic() + seconds
        while True:
            # A retained version holds no later writes, so there is nothing to wait for.
            waits = self._read_own_writes and "snapshot" not in body
            own = Writes(self._written if waits else {})
            try:
                return await self._ask(operation, body, own, seconds)
            except CairnError as error:
                if error.code != "recreated" or not own or not await self._forget_dropped(own):
                    raise
            seconds = deadline - time.monotonic()

    async def _ask(self, operation: str, body: Json, own: Writes, timeout: float) -> Json:
        name, given = self._collection, body.get("after", {})
        after: dict[int, int] = {}
        for offsets in (given, *own.values()):
            advance(after, offsets)
        named = joined([incarnations_of(given).get(name, ""), *own])
        headers = {"Cairn-Incarnation": named} if named else {}
        # A reply that is too large comes in parts, unless the request can be halved.
        if len(body["vectors"] if "vectors" in body else body.get("ids") or ()) < 2:
            headers["Cairn-Parts"] = "1"
        try:
            request = body | {"after": after} if after else body
            reply = await _nats.read(self.cluster, name, operation, request, headers, timeout)
        except CairnError as error:
            if error.code == "not_found" and "snapshot" not in body:
                self._written, self._settings = Writes(), None
            raise
        current = reply["incarnation"]
        offsets = {int(p): next for p, next in (reply.get("offsets") or {}).items()}
        reply["offsets"] = Offsets(offsets, {name: current})
        # The worker has settled any doubt with the store, which later reads can skip.
        self._written.found_in(current, own)
        if name in incarnations_of(given):
            given.incarnations[name] = current
        return reply

    async def _forget_dropped(self, own: Writes) -> bool:
        """Forget the writes that went to a dropped collection. Say whether to read again."""
        question = Offsets(incarnations={self._collection: UNSURE})
        status = await self._ask("status", {"after": question}, Writes(), self._timeout)
        others = {n: own[n] for n in own if n not in own.to(status["incarnation"])}
        dropped = {n: own[n] for n in others if not n.endswith(UNSURE)}
        # With none of those, the read has already waited in vain for the writes that were in doubt.
        self._written.forget(dropped or others)
        return bool(dropped)

    async def target(self) -> Status:
        """Return where writes go. Once that is known, they outlive the query workers."""
        if self._settings is None or time.monotonic() > self._settings_expire:
            try:
                patience = SETTINGS_PATIENCE if self._settings else self._timeout
                self._settings = _types.read_status(
                    await self._ask("status", {}, Writes(), patience)
                )
                self._settings_expire = time.monotonic() + SETTINGS_LIFETIME
            except CairnError:
                if self._settings is None:
                    raise
                self._settings = dataclasses.replace(self._settings, stale=True)
                self._settings_expire = time.monotonic() + SETTINGS_GRACE
        return self._settings

    async def writable(self) -> Status:
        """Return the target, unless its topic is someone else's."""
        target = await self.target()
        if target.read_only:
            raise CairnError(
                "read_only",
                f"collection {self._collection!r} only reads topic {target.topic}, which Cairn did "
                "not create: make the change at its source, or create the collection as writable",
            )
        return target

    async def latest(self) -> Offsets:
        target = await self.target()
        ends = await asyncio.to_thread(self._writer.latest, target)
        return Offsets(ends, {self._collection: target.incarnation + UNSURE})

    async def write(self, blocks: Iterable[Routed], target: Status) -> Offsets:
        """Send blocks of rows, each once the last has been acknowledged."""
        receipt, incarnation = Offsets(), target.incarnation
        try:
            for block in blocks:
                before = self._written.to(target.incarnation)
                offsets = await asyncio.to_thread(self._writer.send, block, target)
                # Kafka does not say which incarnation has the write. It is the one that a query
                # worker last named, if that news was fresh and fits the offsets.
                passed = {name: old for name, old in before.items() if reused(offsets, old)}
                self._written.forget(passed)
                if target.stale or passed or reused(offsets, target.offsets):
                    incarnation = target.incarnation + UNSURE
                self._written.add(incarnation, offsets)
                advance(receipt, offsets)
        except CairnError:
            self._settings_expire = 0  # the collection may have been made again
            raise
        return Offsets(receipt, {self._collection: incarnation})
