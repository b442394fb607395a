"""Client for Cairn: write vectors through Kafka, search them over NATS.

with cairn.Client("products") as client:
    client.put([1, 2], [[0.1, 0.2], [0.3, 0.4]], fields={"colour": ["red", "blue"]})
    hits = client.search([0.1, 0.2], k=5, filter={"colour": "red"})
"""

from ._async import AsyncClient
from ._config import Config
from ._errors import CairnError, RowError
from ._offsets import Deleted, Offsets
from ._sync import Client
from ._types import Hit, Hits, LiveRecall, Page, Receipt, Row, Status

__all__ = [
    "AsyncClient",
    "CairnError",
    "Client",
    "Config",
    "Deleted",
    "Hit",
    "Hits",
    "LiveRecall",
    "Offsets",
    "Page",
    "Receipt",
    "Row",
    "RowError",
    "Status",
]
