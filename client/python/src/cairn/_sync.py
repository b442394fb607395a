"""The plain client, whose methods are those of the asynchronous one."""

import functools
from collections.abc import Callable, Coroutine, Iterator, Mapping
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, Unpack

from ._async import AsyncClient, Listing
from ._config import Config
from ._loop import Runner
from ._types import Row, RowsOptions

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Client", P], T]:
    """Return a method that waits for its result. It keeps the signature and the docstring."""

    @functools.wraps(method)
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._runner.run(method(self._client, *args, **kwargs))

    return call


class Client:
    """One collection. It connects on first use, and threads may share it.

    `timeout` is the seconds allowed for each request, and for each message that is written.
    With `read_own_writes`, every read waits until it reflects this client's writes.
    """

    def __init__(
        self,
        collection: str,
        config: Config | None = None,
        *,
        timeout: float = 30,
        read_own_writes: bool = True,
    ) -> None:
        self._client = AsyncClient(
            collection, config, timeout=timeout, read_own_writes=read_own_writes
        )
        self._runner = Runner(self._client.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect. A later call connects again."""
        self._runner.close()

    put = _blocking(AsyncClient.put)
    put_table = _blocking(AsyncClient.put_table)
    patch = _blocking(AsyncClient.patch)
    delete = _blocking(AsyncClient.delete)
    latest = _blocking(AsyncClient.latest)
    search = _blocking(AsyncClient.search)
    search_many = _blocking(AsyncClient.search_many)
    get = _blocking(AsyncClient.get)
    count = _blocking(AsyncClient.count)
    page = _blocking(AsyncClient.page)
    status = _blocking(AsyncClient.status)

    def rows(
        self,
        filter: Mapping[str, Any] | None = None,
        *,
        limit: int | None = None,
        **options: Unpack[RowsOptions],
    ) -> Iterator[Row]:
        """Yield the rows that pass a filter, in order of id. A row that stays live comes once."""
        listing = Listing(self._client, filter, limit, options)
        while listing.size:
            yield from self._runner.run(listing.next_page())
