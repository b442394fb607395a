"""Requests to the admin subjects."""

import asyncio
import logging
import time

from ._config import Config
from ._errors import CairnError
from ._link import Cluster, LinkLostError
from ._nats import ABSENCE, Json, decode, encode

# How long to wait before asking a worker that was busy or absent again.
PAUSE = 0.1

log = logging.getLogger("cairn")


class Admin:
    """Sends a request again only if it is known to have done nothing.

    A second drop could take a collection that someone has just made.
    """

    def __init__(self, config: Config, timeout: float) -> None:
        self.cluster = Cluster(config)
        self.timeout = timeout

    async def call(self, operation: str, body: Json) -> Json:
        subject = f"cairn.admin.v1.{operation}"
        unsure = "the request may still take effect"
        try:
            reply = await self.until_taken(subject, encode(body), time.monotonic() + self.timeout)
        except TimeoutError:
            text = f"no reply on {subject} within {self.timeout:g} s; {unsure}"
            raise CairnError("timeout", text) from None
        except LinkLostError:
            raise CairnError("unavailable", f"the connection to NATS was lost; {unsure}") from None
        if error := reply.get("error"):
            raise CairnError(error["code"], error["message"])
        for warning in reply.get("warnings", ()):
            log.warning("%s", warning)
        return reply

    async def until_taken(self, subject: str, data: bytes, deadline: float) -> Json:
        patience = time.monotonic() + ABSENCE
        while time.monotonic() < deadline:
            link = await self.cluster.link(deadline)
            if answer := await link.ask(subject, data, {}, deadline, resend=False):
                reply = decode(answer.data)
                if reply.get("error", {}).get("code") != "overloaded":
                    return reply
            elif time.monotonic() > patience:
                text = f"nothing answers {subject}: start `ingest --admin` or `cairn dev`"
                raise CairnError("unavailable", text)
            await asyncio.sleep(PAUSE)
        raise TimeoutError

    async def names(self) -> list[str]:
        names: list[str] = []
        request: Json = {}
        while True:
            reply = await self.call("list", request)
            names += (collection["name"] for collection in reply["collections"])
            if "cursor" not in reply:
                return names
            request = {"cursor": reply["cursor"]}
