"""A connection to one NATS server, and the choice of the server.

nats-py can reconnect by itself, but it hides why an attempt failed, and tries frozen servers one
after another. So each connection is used once, and the fail-over is here.
"""

import asyncio
import contextlib
import ipaddress
import itertools
import math
import random
import secrets
import ssl
import time
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client as Connection
from nats.aio.msg import Msg

from ._config import Config, nats_settings, redact
from ._errors import CairnError

Headers = dict[str, str]

CONNECT_TIMEOUT = 5
# A frozen server accepts a connection and says nothing, so the next is tried beside it this soon.
HEAD_START = 0.25
# A server that freezes later is given up within 8 s, which leaves most of a call's 30.
PING_INTERVAL, PINGS_OUTSTANDING = 2, 3
# Closing sends what is buffered, which a frozen server never takes.
CLOSE_TIMEOUT = 1.0
# A worker that dies takes its requests with it, so a silent one is sent again. Each copy goes to a
# random replica, so the pause does not grow: with one of two frozen, a call needs many chances.
RESEND = 0.5
# Large requests take longer, and cost more to repeat.
RESEND_PER_BYTE = 0.25e-6
# On a slow network copies of these would pile up, so each must reach the server before the next.
LARGE_REQUEST, LARGE_TIMEOUT = 64 << 10, 600
# The pause is this many times longer once a worker has said that it has the request.
WORKING_FACTOR = 4
# What a request must leave free of the payload limit, for its headers.
HEADER_ROOM = 256


class LinkLostError(CairnError):
    """The connection ended before the reply came."""


@dataclass(frozen=True)
class Server:
    url: str = field(repr=False)  # may hold a password
    tls_name: str | None = None  # the name in its certificate, if not the URL's


def _is_address(host: str | None) -> bool:
    try:
        ipaddress.ip_address(host or "")
    except ValueError:
        return False
    return True


class Link:
    """One connection. When it is lost the next request makes another, and so meets the cause."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.connection = Connection()
        self.loop, self.lost = asyncio.get_running_loop(), False
        self.error: Exception | None = None
        self.inbox = self.connection.new_inbox()
        self.tokens = map(f"{secrets.token_hex(12)}{{:x}}".format, itertools.count())
        # Each waiting request's replies, by its reply subject. None means silence, or loss.
        self.pending: dict[str, asyncio.Queue[Msg | None]] = {}

    async def open(self, settings: dict[str, Any], delay: float) -> Self | None:
        """Connect after a delay, or leave the reason in `error`."""
        await asyncio.sleep(delay)
        try:
            await self.connection.connect(
                **settings | {"servers": [self.server.url]},
                tls_hostname=self.server.tls_name,
                name="cairn-python",
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                connect_timeout=CONNECT_TIMEOUT,
                ping_interval=PING_INTERVAL,
                max_outstanding_pings=PINGS_OUTSTANDING,
                error_cb=self.on_error,
                closed_cb=self.on_closed,
            )
            await self.connection.subscribe(f"{self.inbox}.*", cb=self.on_reply)
        except (OSError, nats.errors.Error) as error:
            self.error = self.error or error
            return None
        return self

    def peers(self) -> list[Server]:
        """Return the other servers that this one has named. They take the same login."""
        url = self.server.url
        own = urlsplit(url if "://" in url else f"nats://{url}")
        login = "".join(own.netloc.rpartition("@")[:2])
        name = self.server.tls_name or own.hostname
        return [
            Server(
                f"{peer.scheme}://{login}{peer.netloc}",
                name if _is_address(peer.hostname) else None,
            )
            for peer in self.connection.discovered_servers
        ]

    def clustered(self) -> bool:
        # A cluster behind a load balancer names no peers, and nats-py does not export its name.
        return bool(self.peers() or getattr(self.connection, "_server_info", {}).get("cluster"))

    def usable(self) -> bool:
        # nats-py calls on_closed only once a frozen server has taken what was buffered for it.
        return not self.lost and not self.connection.is_closed

    async def on_reply(self, reply: Msg) -> None:
        if replies := self.pending.get(reply.subject):
            replies.put_nowait(reply)

    async def on_error(self, error: Exception) -> None:
        self.error = error
        if "permissions violation" in str(error):
            await self.on_closed()

    async def on_closed(self) -> None:
        self.lost = True
        for replies in self.pending.values():
            replies.put_nowait(None)

    async def close(self) -> None:
        await self.on_closed()
        with contextlib.suppress(Exception):
            await asyncio.wait_for(self.connection.close(), CLOSE_TIMEOUT)

    async def send(self, subject: str, data: bytes, reply_to: str, headers: Headers) -> None:
        try:
            await self.connection.publish(subject, data, reply_to, headers)
            if len(data) > LARGE_REQUEST:
                await self.connection.flush(LARGE_TIMEOUT)
        except (OSError, nats.errors.Error):
            await self.on_closed()

    async def ask(
        self, subject: str, data: bytes, headers: Headers, deadline: float, *, resend: bool = True
    ) -> Msg | None:
        """Return the first answer, or None if nobody is subscribed, or raise TimeoutError.

        With `resend`, the request is sent again for as long as there is no answer.
        """
        if len(data) > (room := self.connection.max_payload - HEADER_ROOM):
            text = f"the request is {len(data)} bytes: NATS has room for {room}"
            raise CairnError("limit_exceeded", text)
        token = next(self.tokens)
        reply_to, headers = f"{self.inbox}.{token}", headers | {"Cairn-Request": token}
        replies = self.pending[reply_to] = asyncio.Queue()
        wait = pause = RESEND + len(data) * RESEND_PER_BYTE
        sending = None
        try:
            # Sending blocks once a frozen server's buffers are full, and then needs a task.
            # Otherwise a task would only add a turn of the loop.
            if len(data) + self.connection.pending_data_size <= LARGE_REQUEST:
                await self.send(subject, data, reply_to, headers)
            else:
                sending = asyncio.create_task(self.send(subject, data, reply_to, headers))
            while self.usable():
                wait = min(wait, deadline - time.monotonic())
                timer = self.loop.call_later(wait, replies.put_nowait, None)
                reply = await replies.get()
                timer.cancel()
                if reply and "Cairn-Working" not in (said := reply.headers or {}):
                    return None if said.get("Status") == "503" else reply
                if time.monotonic() >= deadline:
                    raise TimeoutError
                wait = WORKING_FACTOR * pause if reply else pause
                if resend and not reply and (sending is None or sending.done()):
                    headers["Cairn-Resend"] = "1"
                    sending = asyncio.create_task(self.send(subject, data, reply_to, headers))
        finally:
            del self.pending[reply_to]
            if sending:
                sending.cancel()
        text = str(self.error).lower()
        if "permissions violation" in text and (
            f'"{subject.lower()}"' in text or "subscription" in text
        ):
            raise CairnError("denied", f"NATS does not let this user ask {subject}: {self.error}")
        raise LinkLostError("unavailable", "the connection to NATS was lost")


class Cluster:
    """The listed servers and those that they name. It keeps a link to one of them."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.learned: set[Server] = set()
        self.last: Link | None = None
        self.dialling: asyncio.Task[Link] | None = None

    async def link(self, deadline: float) -> Link:
        link = self.live()
        if link and link.usable():
            return link
        task = self.dialling
        if not task or task.done() or task.get_loop() is not asyncio.get_running_loop():
            task = self.dialling = asyncio.create_task(self.dial())
            # Whoever began it may have run out of time, and so never look at its failure.
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
        # Unlike a plain await, this does not pass on a cancellation.
        await asyncio.wait([task], timeout=deadline - time.monotonic())
        if not task.done():
            raise TimeoutError
        if task.cancelled():
            raise CairnError("unavailable", "the client was closed")
        return task.result()

    async def max_payload(self) -> int:
        return (self.last or await self.link(math.inf)).connection.max_payload

    def live(self) -> Link | None:
        """Return the last link, unless it is of another loop. Each asyncio.run has its own."""
        return self.last if self.last and self.last.loop is asyncio.get_running_loop() else None

    async def close(self) -> None:
        if self.dialling and self.dialling.get_loop() is asyncio.get_running_loop():
            self.dialling.cancel()
            await asyncio.wait([self.dialling])
        if link := self.live():
            await link.close()

    def candidates(self, urls: list[str]) -> list[Server]:
        """Return the servers in random order, with the one that was just lost at the end."""
        if self.last:
            self.learned = {self.last.server, *(self.last.peers() or self.learned)}
        servers = list({*map(Server, urls), *self.learned})
        random.shuffle(servers)
        return sorted(servers, key=lambda s: self.last is not None and s == self.last.server)

    async def dial(self) -> Link:
        settings = nats_settings(self.config)
        links = [Link(server) for server in self.candidates(settings["servers"])]
        if old := self.live():
            await old.close()
        openings = (link.open(settings, i * HEAD_START) for i, link in enumerate(links))
        attempts = [asyncio.create_task(opening) for opening in openings]
        try:
            for attempt in asyncio.as_completed(attempts):
                if opened := await attempt:
                    self.last = opened
                    return opened
            raise self.failure([link.error for link in links])
        finally:
            for task in attempts:
                task.cancel()
            await asyncio.gather(*attempts, return_exceptions=True)
            await asyncio.gather(*(link.close() for link in links if link is not self.last))

    def failure(self, causes: list[Exception | None]) -> CairnError:
        # A server that refuses a login hangs up, sometimes before its reason can be read. Once the
        # login has worked, it is more likely that the server died.
        hang_ups = () if self.last else (BrokenPipeError, ConnectionResetError)
        refusals = [
            cause
            for cause in causes
            if isinstance(cause, (ssl.SSLError, *hang_ups)) or "authorization" in str(cause).lower()
        ]
        cause = (refusals or causes)[0]
        text = f"NATS at {redact(self.config.nats)}: {str(cause) or type(cause).__name__}"
        if refusals:
            return CairnError("denied", f"{text}: check the credentials and TLS settings")
        return CairnError("unavailable", f"{text}: start it, or set CAIRN_NATS")
