"""Client for Cairn: write vectors through Kafka, search them over NATS.

with cairn.local("data") as db:
    products = db.create("products", dim=2)
    products.put([1, 2], [[0.1, 0.2], [0.3, 0.4]], [{"colour": "red"}, {"colour": "blue"}])
    hits = products.search([0.1, 0.2], k=5, filter={"colour": "red"})
"""

import importlib
from typing import TYPE_CHECKING

from ._async import AsyncClient
from ._config import Config
from ._database import Database, connect, local
from ._errors import CairnError, RowError
from ._offsets import Deleted, Offsets
from ._sync import Client
from ._types import Hit, Hits, LiveRecall, Page, Row, Status

__all__ = [
    "AsyncClient",
    "CairnError",
    "Client",
    "Config",
    "Database",
    "Deleted",
    "Hit",
    "Hits",
    "LiveRecall",
    "Offsets",
    "Page",
    "Row",
    "RowError",
    "Status",
    "connect",
    "local",
]

if TYPE_CHECKING:
    from . import langchain as langchain
else:

    def __getattr__(name: str) -> object:
        """Import the extra on first use, since it may not be installed."""
        if name == "langchain":
            return importlib.import_module(".langchain", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
