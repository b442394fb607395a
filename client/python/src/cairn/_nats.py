"""Requests over NATS, with the retries that the protocol asks of a client."""

import asyncio
import contextlib
import json
import random
import ssl
import time
from datetime import UTC, date, datetime
from typing import Any

import nats.errors
import numpy as np
from nats.aio.client import Client as Connection

from ._config import Config, nats_settings, redact
from ._errors import CairnError, bad_request

Json = dict[str, Any]

MAX_TIMEOUT = 600.0
# A worker that dies takes its requests with it, so a silent one is sent again.
FIRST_RESEND = 1.0
# How long to wait for a worker when none is there, as while one reconnects.
ABSENCE = 2.0


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        return f"{np.datetime_as_string(value, 'ns' if value.dtype == 'M8[ns]' else 'us')}Z"
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).isoformat()
    if isinstance(value, date):
        return f"{value.isoformat()}T00:00:00Z"
    if isinstance(value, set | frozenset | range):
        return list(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a request cannot hold {type(value).__name__}")


def encode(body: Json) -> bytes:
    try:
        return json.dumps(body, separators=(",", ":"), allow_nan=False, default=_plain).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise bad_request(f"cannot encode the request: {error}") from error


class _Link:
    """One connection. When it is lost the next request makes another, and so meets the cause."""

    def __init__(self) -> None:
        self.connection = Connection()
        self.loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[None] = self.loop.create_future()
        self.error: Exception | None = None

    async def open(self, config: Config) -> None:
        try:
            await self.connection.connect(
                **nats_settings(config),
                name="cairn-python",
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                connect_timeout=5,
                ping_interval=5,
                max_outstanding_pings=3,
                error_cb=self.on_error,
                closed_cb=self.on_closed,
            )
        except (OSError, nats.errors.Error) as error:
            await self.close()
            cause = self.error or error
            text = f"NATS at {redact(config.nats)}: {str(cause) or type(cause).__name__}"
            # A server that refuses a login hangs up, sometimes before its reason can be read.
            refusals = (ssl.SSLError, BrokenPipeError, ConnectionResetError)
            if isinstance(cause, refusals) or "authorization" in str(cause).lower():
                text += ": check the credentials and TLS settings"
                raise CairnError("denied", text) from None
            raise CairnError("unavailable", f"{text}: start it, or set CAIRN_NATS") from None

    async def on_error(self, error: Exception) -> None:
        self.error = error
        if "permissions violation" in str(error):
            await self.on_closed()

    async def on_closed(self) -> None:
        if not self.lost.done():
            self.lost.set_result(None)

    async def close(self) -> None:
        await self.on_closed()
        with contextlib.suppress(Exception):
            await self.connection.close()

    async def ask(self, subject: str, data: bytes) -> Json | None:
        """Return the first reply, or None if nobody is subscribed."""
        if len(data) > self.connection.max_payload:
            text = f"the request is {len(data)} bytes: NATS allows {self.connection.max_payload}"
            raise CairnError("limit_exceeded", text)
        copies: list[asyncio.Future[Any]] = []
        try:
            while not self.lost.done():
                request = self.connection.request(subject, data, timeout=2 * MAX_TIMEOUT)
                copies.append(asyncio.ensure_future(request))
                wait = FIRST_RESEND * 2 ** (len(copies) - 1)
                await asyncio.wait(
                    [*copies, self.lost], timeout=wait, return_when="FIRST_COMPLETED"
                )
                for copy in copies:
                    if copy.done():
                        return _decode(copy.result().data)
        except nats.errors.NoRespondersError:
            return None
        except (OSError, nats.errors.Error):
            await self.on_closed()
        finally:
            for copy in copies:
                if not copy.cancel():
                    copy.exception()  # marks it as seen
        if "permissions violation" in (text := str(self.error).lower()) and (
            f'"{subject.lower()}"' in text or "subscription" in text
        ):
            raise CairnError("denied", f"NATS does not let this user ask {subject}: {self.error}")
        return _refusal("the connection to NATS was lost")


def _refusal(message: str) -> Json:
    return {"error": {"code": "unavailable", "message": message}}


def _decode(data: bytes) -> Json:
    with contextlib.suppress(ValueError):
        if isinstance(reply := json.loads(data), dict):
            return reply
    raise CairnError("internal", f"unreadable reply: {data[:64]!r}")


class Caller:
    """Sends one collection's requests."""

    def __init__(self, config: Config, collection: str) -> None:
        self.config = config
        self.collection = collection
        self.current: _Link | None = None
        self.locks: dict[asyncio.AbstractEventLoop, asyncio.Lock] = {}

    async def link(self) -> _Link:
        loop = asyncio.get_running_loop()
        if loop not in self.locks:
            # Each asyncio.run has a new loop, on which the old connection is useless.
            self.locks = {loop: asyncio.Lock()}
        async with self.locks[loop]:
            if not self.current or self.current.loop is not loop or self.current.lost.done():
                await self.close()
                link = _Link()
                await link.open(self.config)
                self.current = link
            return self.current

    async def close(self) -> None:
        link, self.current = self.current, None
        if link and link.loop is asyncio.get_running_loop():
            await link.close()

    async def max_payload(self) -> int:
        return (await self.link()).connection.max_payload

    async def call(self, operation: str, body: Json, timeout: float) -> Json:
        deadline = time.monotonic() + timeout
        failure = CairnError("timeout", f"no query worker answered within {timeout:g} s")
        last_seen, pause = time.monotonic(), 0.01
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while True:
                    link = await self.link()
                    # The worker gives up a little sooner, so that its reason arrives in time.
                    left = deadline - time.monotonic()
                    allowed = max(1, int(1000 * min(left - min(left / 10, 0.5), MAX_TIMEOUT)))
                    data = encode(body | {"timeout_ms": allowed})
                    reply = await link.ask(f"cairn.v1.{self.collection}.{operation}", data)
                    if reply is None:
                        reply = await self.explain_silence(link, last_seen)
                    if "error" not in reply:
                        return reply
                    failure = CairnError(reply["error"]["code"], reply["error"]["message"])
                    if failure.code not in ("overloaded", "unavailable"):
                        break
                    if not reply.get("nobody"):
                        last_seen = time.monotonic()
                    await asyncio.sleep(pause * random.uniform(0.5, 1.5))
                    pause = min(2 * pause, 0.5)
        raise failure

    async def explain_silence(self, link: _Link, last_seen: float) -> Json:
        """Call the roll. Return a refusal worth a retry, or raise what is not."""
        name = self.collection
        worker = await link.ask(f"cairn.v1.{name}.workers", b"")
        patient = time.monotonic() - last_seen < ABSENCE
        if worker is None:
            text = f"no query worker serves collection {name!r}: start `query` or `cairn dev`"
            if not patient:
                raise CairnError("unavailable", text)
            return _refusal(text) | {"nobody": True}
        if worker.get("state") == "absent":
            raise CairnError("not_found", f"there is no collection {name!r}: use `cairn create`")
        return _refusal(f"the query workers are still loading collection {name!r}")
