"""Requests over NATS, with the retries that the protocol asks of a client."""

import asyncio
import json
import math
import random
import time
from binascii import b2a_base64
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
from nats.aio.msg import Msg

from . import _values
from ._config import Config
from ._errors import CairnError, bad_request
from ._link import Cluster, Link, LinkLostError

Json = dict[str, Any]

PARTS = "Cairn-Parts"
MAX_TIMEOUT = 600.0
# How long to wait for a worker when none is there, as while one reconnects.
ABSENCE = 2.0
# In a cluster, the workers of a frozen server are absent until they have noticed and moved.
FAIL_OVER = 15.0


def _plain(value: Any) -> Any:
    if isinstance(value, date | np.datetime64):
        return _values.time_text(value)
    if isinstance(value, np.floating | Decimal | UUID):
        return _values.plain(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "fM":
        return list(value)
    if isinstance(value, set | frozenset | range):
        return list(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a request cannot hold {type(value).__name__}")


_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=_plain)


def encode(body: Json) -> bytes:
    """Return a request's JSON. Its `vector` or `vectors` is an array of little-endian float32."""
    rest, members = dict(body), []
    # Base64 needs no escapes, and the encoder would take longer to find that out than all else.
    if "vector" in rest:
        members.append(b'"vector":"%b"' % b2a_base64(rest.pop("vector"), newline=False))
    elif "vectors" in rest:
        texts = [b2a_base64(row, newline=False) for row in rest.pop("vectors")]
        members.append(b'"vectors":["%b"]' % b'","'.join(texts))
    try:
        if rest:
            members.append(_ENCODER.encode(rest)[1:-1].encode())
    except (TypeError, ValueError, RecursionError) as error:
        raise bad_request(f"cannot encode the request: {error}") from error
    return b"{%b}" % b",".join(members)


def _refusal(message: str) -> Json:
    return {"error": {"code": "unavailable", "message": message}}


def decode(data: bytes) -> Json:
    try:
        if isinstance(reply := json.loads(data.decode()), dict):
            return reply
    except ValueError:
        pass
    raise CairnError("internal", f"unreadable reply: {data[:64]!r}")


async def _with_rest(link: Link, subject: str, first: Msg, deadline: float) -> bytes | None:
    """Return a reply with any further parts, or None if its worker no longer has them."""
    if not (rest := (first.headers or {}).get("Cairn-Rest")):
        return first.data
    token, size = rest.split()
    whole = bytearray(first.data)
    while len(whole) < int(size):
        part = await link.ask(f"{subject}.part.{token}", b"%d" % len(whole), {}, deadline)
        if part is None or not part.data or "Nats-Service-Error" in (part.headers or {}):
            return None
        whole += part.data
    return bytes(whole)


class Caller:
    """Sends one collection's requests."""

    def __init__(self, config: Config, collection: str) -> None:
        self.collection = collection
        self.cluster = Cluster(config)

    async def close(self) -> None:
        await self.cluster.close()

    async def max_payload(self) -> int:
        return (self.cluster.last or await self.cluster.link(math.inf)).connection.max_payload

    async def call(
        self, operation: str, body: Json, incarnation: str, timeout: float, *, whole: bool = False
    ) -> Json:
        """Send a request. With `whole`, a reply that is too large is fetched in parts."""
        deadline = time.monotonic() + timeout
        headers = {"Cairn-Incarnation": incarnation} if incarnation else {}
        failure: CairnError | None = None
        last_seen, pause = time.monotonic(), 0.01
        while time.monotonic() < deadline:
            try:
                reply = await self.attempt(operation, body, headers, deadline, last_seen)
            except TimeoutError:
                break
            if "error" not in reply:
                return reply
            failure = CairnError(reply["error"]["code"], reply["error"]["message"])
            # Parts come last, since a user may lack the right to their subjects.
            if failure.code == "reply_too_large" and whole and PARTS not in headers:
                headers[PARTS] = "1"
                continue
            if failure.code not in ("overloaded", "unavailable"):
                break
            if not reply.get("nobody"):
                last_seen = time.monotonic()
            await asyncio.sleep(min(pause * random.uniform(0.5, 1.5), deadline - time.monotonic()))
            pause = min(2 * pause, 0.5)
        raise failure or CairnError("timeout", f"no query worker answered within {timeout:g} s")

    async def attempt(
        self, operation: str, body: Json, headers: dict[str, str], deadline: float, last_seen: float
    ) -> Json:
        try:
            link = await self.cluster.link(deadline)
        except CairnError as error:
            # Servers that have never answered are more likely misnamed than restarting.
            if error.code != "unavailable" or not self.cluster.last:
                raise
            return _refusal(error.message)
        # The worker gives up a little sooner, so that its reason arrives in time.
        left = deadline - time.monotonic()
        allowed = max(1, int(1000 * min(left - min(left / 10, 0.5), MAX_TIMEOUT)))
        data = encode(body | {"timeout_ms": allowed})
        subject = f"cairn.v1.{self.collection}.{operation}"
        try:
            if (first := await link.ask(subject, data, headers, deadline)) is None:
                return await self.explain_silence(link, deadline, last_seen)
            if (answer := await _with_rest(link, subject, first, deadline)) is None:
                return _refusal(f"the rest of a large reply cannot be had from {subject}.part.*")
        except LinkLostError:
            return _refusal("the connection to NATS was lost")
        return decode(answer)

    async def explain_silence(self, link: Link, deadline: float, last_seen: float) -> Json:
        """Call the roll. Return a refusal worth a retry, or raise what is not."""
        name = self.collection
        worker = await link.ask(f"cairn.v1.{name}.workers", b"", {}, deadline)
        patient = time.monotonic() - last_seen < (FAIL_OVER if link.clustered() else ABSENCE)
        if worker is None:
            text = f"no query worker serves collection {name!r}: start `query` or `cairn dev`"
            if not patient:
                raise CairnError("unavailable", text)
            return _refusal(text) | {"nobody": True}
        if decode(worker.data).get("state") == "absent":
            raise CairnError("not_found", f"there is no collection {name!r}: use `cairn create`")
        return _refusal(f"the query workers are still loading collection {name!r}")
