"""Writes to a collection that was dropped and created again."""

import dataclasses
import uuid
from collections import Counter

import numpy as np
import pytest

import cairn
from cairn import _kafka
from support import STATUS, collection, deletes, refused

IDS = [str(i) for i in range(50)]


@pytest.mark.parametrize(("before", "after"), [(2, 5), (5, 2), (2, 2)])
def test_each_row_is_written_once(before: int, after: int) -> None:
    name = f"again-{uuid.uuid4().hex[:8]}"
    with cairn.Client(name, timeout=120) as client:
        with collection("--dim", "4", "--partitions", str(before), name=name):
            for _ in range(3):
                client.put(IDS, np.ones((50, 4)))
        with collection("--dim", "4", "--partitions", str(after), name=name):
            client._client._session._settings_expire = 0
            for count in (1, 2):
                assert client.put(IDS, np.full((50, 4), count)) == dict.fromkeys(
                    range(after), count
                )
            assert Counter(row and row.vector[0] for row in client.get(IDS)) == {2: 50}


def test_an_outdated_status_is_an_error_that_says_so() -> None:
    name = f"again-{uuid.uuid4().hex[:8]}"
    old = dataclasses.replace(STATUS, topic=f"cairn.{name}", partitions=5)
    new = dataclasses.replace(old, partitions=2, incarnation="second")
    writer = _kafka.Writer(cairn.Config(), 120)
    with collection("--dim", "4", "--partitions", "5", name=name):
        writer.send(deletes(IDS, old), old)
    with collection("--dim", "4", "--partitions", "2", name=name):
        # The producer that knew the old topic finds out part of the way through.
        with refused("unavailable", "was re-created. Some rows may be written"):
            writer.send(deletes(IDS, old), old)
        first = writer.send(deletes(IDS, new), new)
        with refused("unavailable", "has 2 partitions, not 5: it was re-created"):
            writer.send(deletes(IDS, old), old)
        # Each partition gets the deletes of its own ids, and conditional ones for the rest.
        assert writer.send(deletes(IDS, new), new) == {p: next + 2 for p, next in first.items()}
