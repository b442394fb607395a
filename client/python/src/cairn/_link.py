"""A connection to one NATS server, and the choice of the server.

nats-py can reconnect by itself, but it hides why an attempt failed, and tries frozen servers one
after another. So each connection is used once, and the fail-over is here.
"""

import asyncio
import contextlib
import ipaddress
import itertools
import random
import secrets
import ssl
import time
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client as Connection
from nats.aio.msg import Msg

from ._config import Config, nats_settings, redact
from ._errors import CairnError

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
# What a request should leave free of the payload limit, for its headers.
HEADER_ROOM = 256


class LinkLostError(Exception):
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


class _Request:
    """A request that waits for its answer, and is sent again while there is none.

    It is a future and one timer, for the deadline too. Each task or queue on the way would add a
    turn of the loop.
    """

    def __init__(
        self,
        link: "Link",
        subject: str,
        data: bytes,
        headers: dict[str, str],
        deadline: float,
        *,
        resend: bool,
    ) -> None:
        token = next(link.tokens)
        self.link, self.subject, self.data = link, subject, data
        self.deadline, self.resend = deadline, resend
        self.reply_to, self.headers = f"{link.inbox}.{token}", headers | {"Cairn-Request": token}
        self.pause = RESEND + len(data) * RESEND_PER_BYTE
        self.sending: asyncio.Task[None] | None = None
        self.loop = link.lost.get_loop()
        self.answer: asyncio.Future[Msg | None] = self.loop.create_future()
        self.wait(self.pause)

    def wait(self, seconds: float) -> None:
        seconds = min(seconds, self.deadline - time.monotonic())
        self.timer = self.loop.call_later(seconds, self.on_silence)

    def send(self, headers: dict[str, str]) -> None:
        sent = self.link.send(self.subject, self.data, self.reply_to, headers)
        self.sending = self.loop.create_task(sent)

    def receive(self, reply: Msg | None) -> None:
        """Take a reply, or None if the link was lost."""
        if reply and reply.headers and "Cairn-Working" in reply.headers:
            self.timer.cancel()
            self.wait(WORKING_FACTOR * self.pause)
        elif not self.answer.done():
            self.answer.set_result(reply)

    def on_silence(self) -> None:
        if time.monotonic() >= self.deadline:
            if not self.answer.done():
                self.answer.set_exception(TimeoutError())
            return
        self.wait(self.pause)
        if not self.link.usable():
            self.receive(None)
        elif self.resend and (self.sending is None or self.sending.done()):
            self.send(self.headers | {"Cairn-Resend": "1"})

    def end(self) -> None:
        self.timer.cancel()
        if self.sending:
            self.sending.cancel()


class Link:
    """One connection. When it is lost the next request makes another, and so meets the cause."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.connection = Connection()
        self.lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.error: Exception | None = None
        self.inbox = self.connection.new_inbox()
        self.tokens = map(f"{secrets.token_hex(12)}{{:x}}".format, itertools.count())
        self.pending: dict[str, _Request] = {}

    async def open(self, settings: dict[str, Any]) -> bool:
        """Connect, or leave the reason in `error`."""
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
            return False
        return True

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
        return not self.lost.done() and not self.connection.is_closed

    async def on_reply(self, reply: Msg) -> None:
        if request := self.pending.get(reply.subject):
            request.receive(reply)

    async def on_error(self, error: Exception) -> None:
        self.error = error
        if "permissions violation" in str(error):
            await self.on_closed()

    async def on_closed(self) -> None:
        if not self.lost.done():
            self.lost.set_result(None)
        for request in self.pending.values():
            request.receive(None)

    async def close(self) -> None:
        await self.on_closed()
        with contextlib.suppress(Exception):
            await asyncio.wait_for(self.connection.close(), CLOSE_TIMEOUT)

    async def send(self, subject: str, data: bytes, reply_to: str, headers: dict[str, str]) -> None:
        fits = len(data) + HEADER_ROOM <= self.connection.max_payload
        try:
            await self.connection.publish(subject, data, reply_to, headers if fits else None)
            if len(data) > LARGE_REQUEST:
                await self.connection.flush(LARGE_TIMEOUT)
        except (OSError, nats.errors.Error):
            await self.on_closed()

    async def ask(
        self,
        subject: str,
        data: bytes,
        headers: dict[str, str],
        deadline: float,
        *,
        resend: bool = True,
    ) -> Msg | None:
        """Return the first answer, or None if nobody is subscribed, or raise TimeoutError."""
        if len(data) > self.connection.max_payload:
            text = f"the request is {len(data)} bytes: NATS allows {self.connection.max_payload}"
            raise CairnError("limit_exceeded", text)
        reply = None
        if self.usable():
            request = _Request(self, subject, data, headers, deadline, resend=resend)
            self.pending[request.reply_to] = request
            try:
                # Sending blocks once a frozen server's buffers are full, and then needs a task.
                if len(data) + self.connection.pending_data_size <= LARGE_REQUEST:
                    await self.send(subject, data, request.reply_to, request.headers)
                else:
                    request.send(request.headers)
                reply = await request.answer
            finally:
                del self.pending[request.reply_to]
                request.end()
        if reply:
            return None if reply.headers and reply.headers.get("Status") == "503" else reply
        text = str(self.error).lower()
        if "permissions violation" in text and (
            f'"{subject.lower()}"' in text or "subscription" in text
        ):
            raise CairnError("denied", f"NATS does not let this user ask {subject}: {self.error}")
        raise LinkLostError


class Cluster:
    """The listed servers and those that they name. It keeps a link to one of them."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.learned: list[Server] = []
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

    def live(self) -> Link | None:
        """Return the last link, unless it is of another loop. Each asyncio.run has its own."""
        if self.last and self.last.lost.get_loop() is asyncio.get_running_loop():
            return self.last
        return None

    async def close(self) -> None:
        if self.dialling and self.dialling.get_loop() is asyncio.get_running_loop():
            self.dialling.cancel()
            await asyncio.wait([self.dialling])
        if link := self.live():
            await link.close()

    def candidates(self, urls: list[str]) -> list[Server]:
        """Return the servers in random order, with the one that was just lost at the end."""
        if self.last:
            self.learned = [self.last.server, *(self.last.peers() or self.learned)]
        self.learned = list(dict.fromkeys(self.learned))
        servers = list({*map(Server, urls), *self.learned})
        random.shuffle(servers)
        return sorted(servers, key=lambda s: self.last is not None and s == self.last.server)

    async def dial(self) -> Link:
        settings = nats_settings(self.config)
        untried = self.candidates(settings["servers"])
        if old := self.live():
            await old.close()
        attempts: dict[asyncio.Task[bool], Link] = {}
        running: set[asyncio.Task[bool]] = set()
        try:
            while untried or running:
                if untried:
                    link = Link(untried.pop(0))
                    attempt = asyncio.create_task(link.open(settings))
                    attempts[attempt] = link
                    running.add(attempt)
                ended, running = await asyncio.wait(
                    running, timeout=HEAD_START if untried else None, return_when="FIRST_COMPLETED"
                )
                for attempt in ended:
                    if attempt.result():
                        self.last = attempts.pop(attempt)
                        return self.last
            raise self.failure([link.error for link in attempts.values()])
        finally:
            for attempt in attempts:
                attempt.cancel()
            await asyncio.gather(*attempts, return_exceptions=True)
            await asyncio.gather(*(link.close() for link in attempts.values()))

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
