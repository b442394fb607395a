"""Makes, lists, opens and drops collections."""

import builtins
import logging
from collections.abc import Sequence
from typing import Literal, Self, TypedDict, Unpack

from ._config import Config, FilePath
from ._link import Cluster
from ._local import Stack
from ._loop import Runner
from ._nats import manage
from ._sync import Client
from ._types import Json

log = logging.getLogger("cairn")


class CreateOptions(TypedDict, total=False):
    partitions: int | None
    shards: int | None
    topic: str | None
    replicas: int | None
    id_column: str | None
    vector_column: str | None
    exclude_columns: Sequence[str] | None
    null_vector: Literal["keep", "clear"] | None
    keyed: bool
    writable: bool
    from_start: bool
    if_not_exists: bool


class Database:
    """The collections of one deployment, as `connect` and `local` return them.

    `config` reaches the same servers, for an `AsyncClient` or another process.
    """

    def __init__(self, config: Config | None = None, *, timeout: float = 30) -> None:
        self.config = config or Config()
        self._timeout = timeout
        self._cluster = Cluster(self.config)
        self._runner = Runner(self._cluster.close)
        self._stack: Stack | None = None
        self._clients: dict[str, Client] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect, with every client that this gave out, and stop a local stack."""
        clients, self._clients = list(self._clients.values()), {}
        for client in clients:
            client.close()
        self._runner.close()
        if self._stack:
            self._stack.stop()

    def create(
        self, name: str, dim: int, metric: str | None = None, **options: Unpack[CreateOptions]
    ) -> Client:
        """Make a collection, and return its client. The options are those of `cairn create`.

        A name that is taken fails with the code "exists". With `if_not_exists`, that collection is
        opened, if it has this dimension and metric.
        """
        if self._manage("create", name=name, dim=dim, metric=metric, **options)["created"]:
            return self._clients.setdefault(name, self._client(name))
        return self.open(name)

    def open(self, name: str) -> Client:
        """Return a collection's client, which is the same one each time, or fail with "not_found".

        This asks a query worker, so it needs no admin subject.
        """
        client = self._client(name)
        # A stack that has just started may still be reading what was written in its last run.
        first = self._stack and name not in self._clients
        client.status(after=client.latest() if first else None)
        return self._clients.setdefault(name, client)

    def list(self) -> builtins.list[str]:
        """Return the collections' names, in order."""
        pages = [self._manage("list")]
        while "cursor" in pages[-1]:
            pages.append(self._manage("list", cursor=pages[-1]["cursor"]))
        return [collection["name"] for page in pages for collection in page["collections"]]

    def drop(self, name: str, *, keep_topic: bool = False, delete_topic: bool = False) -> None:
        """Delete a collection and all its rows, for good.

        With neither option, its topic goes too only if it has the default name.
        """
        self._manage("drop", name=name, keep_topic=keep_topic, delete_topic=delete_topic)
        if client := self._clients.pop(name, None):
            client.close()

    def _client(self, name: str) -> Client:
        client = self._clients.get(name) or Client(name, self.config, timeout=self._timeout)
        client._runner.check = self._runner.check  # which also keeps a local stack alive
        return client

    def _manage(self, operation: str, **request: object) -> Json:
        reply = self._runner.run(manage(self._cluster, operation, request, self._timeout))
        for warning in reply.get("warnings", ()):
            log.warning("%s", warning)
        return reply


def connect(config: Config | None = None, *, timeout: float = 30) -> Database:
    """Return the collections on your own servers. It connects on first use.

    `create`, `list` and `drop` need `ingest --admin` or `cairn dev`.
    """
    return Database(config, timeout=timeout)


def local(directory: FilePath, *, timeout: float = 30) -> Database:
    """Start a development stack that keeps its data in a directory, and return its collections.

    It runs until `close`, until neither it nor any of its clients is referred to, or until Python
    ends in any way.
    """
    stack = Stack(directory)
    database = Database(stack.config, timeout=timeout)
    database._stack, database._runner.check = stack, stack.check
    return database
