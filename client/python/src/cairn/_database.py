"""Makes, lists, opens and drops collections."""

import builtins
import threading
from typing import Self

from ._admin import Admin
from ._config import Config, FilePath
from ._local import Stack
from ._loop import Runner
from ._sync import Client


class Database:
    """The collections of one deployment, as `connect` and `local` return them.

    `config` reaches the same servers, for an `AsyncClient` or another process.
    """

    def __init__(self, config: Config | None = None, *, timeout: float = 30) -> None:
        self.config = config or Config()
        self._timeout = timeout
        self._admin = Admin(self.config, timeout)
        self._runner = Runner(self._admin.cluster.close)
        self._stack: Stack | None = None
        self._lock = threading.Lock()
        self._clients: dict[str, Client] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect, with every client that this gave out, and stop a local stack."""
        with self._lock:
            clients, self._clients = self._clients, {}
        for client in clients.values():
            client.close()
        self._runner.close()
        if self._stack:
            self._stack.stop()

    def create(
        self,
        name: str,
        dim: int,
        metric: str | None = None,
        *,
        partitions: int | None = None,
        shards: int | None = None,
        topic: str | None = None,
        replicas: int | None = None,
        id_column: str | None = None,
        vector_column: str | None = None,
        keyed: bool = False,
        if_not_exists: bool = False,
    ) -> Client:
        """Make a collection, and return its client. The options are those of `cairn create`.

        A name that is taken fails with the code "exists". With `if_not_exists`, that collection is
        opened, if it has this dimension and metric.
        """
        request = {
            "name": name,
            "dim": dim,
            "metric": metric,
            "partitions": partitions,
            "shards": shards,
            "topic": topic,
            "replicas": replicas,
            "id_column": id_column,
            "vector_column": vector_column,
            "keyed": keyed,
            "if_not_exists": if_not_exists,
        }
        reply = self._runner.run(self._admin.call("create", request))
        return self._keep(name, self._client(name)) if reply["created"] else self.open(name)

    def open(self, name: str) -> Client:
        """Return a collection's client, which is the same one each time, or fail with "not_found".

        This asks a query worker, so it needs no admin subject.
        """
        client = self._client(name)
        # A stack that has just started may still be reading what was written in its last run.
        first = self._stack and name not in self._clients
        client.status(after=client.latest() if first else None)
        return self._keep(name, client)

    def list(self) -> builtins.list[str]:
        """Return the collections' names, in order."""
        return self._runner.run(self._admin.names())

    def drop(self, name: str, *, keep_topic: bool = False, delete_topic: bool = False) -> None:
        """Delete a collection and all its rows, for good.

        With neither option, its topic goes too only if it has the default name.
        """
        request = {"name": name, "keep_topic": keep_topic, "delete_topic": delete_topic}
        self._runner.run(self._admin.call("drop", request))
        with self._lock:
            client = self._clients.pop(name, None)
        if client:
            client.close()

    def _client(self, name: str) -> Client:
        client = self._clients.get(name) or Client(name, self.config, timeout=self._timeout)
        client._runner.check = self._runner.check  # which also keeps a local stack alive
        return client

    def _keep(self, name: str, client: Client) -> Client:
        with self._lock:
            return self._clients.setdefault(name, client)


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
