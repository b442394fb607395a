"""Requests over NATS, with the retries that the protocol asks of a client."""

import asyncio
import json
import time
from binascii import b2a_base64
from collections.abc import Awaitable, Callable
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
from nats.aio.msg import Msg

from . import _retry, _values
from ._errors import CairnError, bad_request
from ._link import Cluster, Headers, Link, LinkLostError
from ._types import Json

Attempt = Callable[[Link, float], Awaitable[Json]]  # takes the deadline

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
        return list(value)  # tolist would widen floats, and turn nanoseconds into integers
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


def decode(data: bytes) -> Json:
    """Return a reply, or raise the error that it holds."""
    try:
        reply = json.loads(data.decode())
    except ValueError:
        reply = None
    if not isinstance(reply, dict):
        raise CairnError("internal", f"unreadable reply: {data[:64]!r}")
    if error := reply.get("error"):
        raise CairnError(error["code"], error["message"])
    return reply


async def _with_rest(link: Link, subject: str, first: Msg, deadline: float) -> bytes:
    """Return a reply with any further parts."""
    if not (rest := (first.headers or {}).get("Cairn-Rest")):
        return first.data
    token, size = rest.split()
    whole = bytearray(first.data)
    while len(whole) < int(size):
        part = await link.ask(f"{subject}.part.{token}", b"%d" % len(whole), {}, deadline)
        if part is None or not part.data or "Nats-Service-Error" in (part.headers or {}):
            text = f"the rest of a large reply cannot be had from {subject}.part.*"
            raise CairnError("unavailable", text)
        whole += part.data
    return bytes(whole)


async def _call_the_roll(link: Link, name: str, deadline: float) -> CairnError:
    """Say why no worker is subscribed to a collection's requests."""
    worker = await link.ask(f"cairn.v1.{name}.workers", b"", {}, deadline)
    if worker is None:
        text = f"no query worker serves collection {name!r}: start `query` or `cairn dev`"
        return _NoWorkerError("unavailable", text)
    if decode(worker.data).get("state") == "absent":
        return CairnError("not_found", f"there is no collection {name!r}: use `cairn create`")
    return CairnError("unavailable", f"the query workers are still loading collection {name!r}")


class _NoWorkerError(CairnError):
    """Nobody is subscribed, so the request did nothing."""


async def read(
    cluster: Cluster, name: str, operation: str, body: Json, headers: Headers, timeout: float
) -> Json:
    """Ask a collection's query workers. A read changes nothing, so it is safe to repeat."""
    subject = f"cairn.v1.{name}.{operation}"

    async def attempt(link: Link, deadline: float) -> Json:
        # The worker gives up a little sooner, so that its reason arrives in time.
        left = deadline - time.monotonic()
        allowed = max(1, int(1000 * min(left - min(left / 10, 0.5), MAX_TIMEOUT)))
        data = encode(body | {"timeout_ms": allowed})
        if (first := await link.ask(subject, data, headers, deadline)) is None:
            raise await _call_the_roll(link, name, deadline)
        return decode(await _with_rest(link, subject, first, deadline))

    return await _retried(cluster, attempt, timeout, "overloaded", "unavailable")


async def manage(cluster: Cluster, operation: str, body: Json, timeout: float) -> Json:
    """Ask an admin subject, and ask again only if the request is known to have done nothing.

    A second drop could take a collection that someone has just made.
    """
    subject, unsure = f"cairn.admin.v1.{operation}", "the request may still take effect"

    async def attempt(link: Link, deadline: float) -> Json:
        try:
            answer = await link.ask(subject, encode(body), {}, deadline, resend=False)
        except TimeoutError:
            text = f"no reply on {subject} within {timeout:g} s; {unsure}"
            raise CairnError("timeout", text) from None
        except LinkLostError as error:
            raise CairnError(error.code, f"{error}; {unsure}") from None
        if answer is None:
            text = f"nothing answers {subject}: start `ingest --admin` or `cairn dev`"
            raise _NoWorkerError("unavailable", text)
        return decode(answer.data)

    return await _retried(cluster, attempt, timeout, "overloaded")


async def _retried(cluster: Cluster, attempt: Attempt, timeout: float, *codes: str) -> Json:
    """Repeat an attempt while it fails with one of the codes, or no worker is there yet."""
    last_seen = time.monotonic()
    deadline = last_seen + timeout
    pauses, failure = _retry.pauses(deadline), None
    while time.monotonic() < deadline:
        try:
            link = await cluster.link(deadline)
            return await attempt(link, deadline)
        except TimeoutError:
            break
        except _NoWorkerError as error:
            failure = CairnError(error.code, error.message)
            if time.monotonic() - last_seen > (FAIL_OVER if link.clustered() else ABSENCE):
                break
        except CairnError as error:
            # Servers that have never answered are more likely misnamed than restarting.
            if error.code not in codes or not cluster.last:
                raise
            failure, last_seen = error, time.monotonic()
        await asyncio.sleep(next(pauses))
    raise failure or CairnError("timeout", f"no worker answered within {timeout:g} s")
