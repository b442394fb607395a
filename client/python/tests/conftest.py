"""Most tests need the real stack, which sets CAIRN_* and puts the programs on PATH:

go run ./internal/testkit/teststack/cmd/stack -workers python -m pytest
"""

from collections.abc import Iterator

import pytest

import cairn
from support import collection


@pytest.fixture
def name() -> Iterator[str]:
    with collection("--dim", "4", "--partitions", "3") as made:
        yield made


@pytest.fixture
def client(name: str) -> Iterator[cairn.Client]:
    with cairn.Client(name, timeout=120) as opened:
        yield opened
