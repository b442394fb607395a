"""Deletes beside other writers, whose clocks and partitions are their own."""

import asyncio
import time
from typing import Any

import numpy as np
import pytest
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewPartitions

import cairn
from cairn import _async
from support import brokers, collection, eventually, foreign_topic, produce

IDS = [str(i) for i in range(12)]
KEYED = pytest.mark.parametrize("flags", [[], ["--keyed"]], ids=["batches", "keyed"])


@KEYED
def test_a_filter_spares_renewed_rows(flags: list[str], monkeypatch: pytest.MonkeyPatch) -> None:
    with (
        collection("--dim", "1", "--partitions", "3", *flags) as name,
        cairn.Client(name, timeout=120) as client,
        cairn.Client(name, timeout=120) as other,
    ):
        client.put(range(60), np.ones((60, 1)), {"state": "expired"})
        next_page = _async.Listing.next_page

        async def renewing(listing: _async.Listing) -> cairn.Page:
            """Renew a third of each page, between its listing and its deletes."""
            page = await next_page(listing)
            for id in (row.id for row in page if int(row.id) % 3 == 0):
                if flags or int(id) % 2:
                    await asyncio.to_thread(other.put, id, [1], {"state": "live"})
                else:
                    await asyncio.to_thread(other.patch, id, {"state": "live"})
            return page

        with monkeypatch.context() as patched:
            patched.setattr(_async, "MAX_ROWS", 25)
            patched.setattr(_async.Listing, "next_page", renewing)
            assert client.delete(filter={"state": "expired"}).rows == 60
        left = {int(row.id): row.fields for row in client.rows(after=client.latest())}
        assert left == {id: {"state": "live"} for id in range(0, 60, 3)}
        assert client.status().rejected == 0


@KEYED
def test_no_clock_outranks_a_delete(flags: list[str]) -> None:
    topic = foreign_topic(3)
    with (
        collection("--dim", "1", "--topic", topic, "--writable", *flags) as name,
        cairn.Client(name, timeout=120) as client,
    ):
        ways: list[dict[str, Any]] = [{"ids": IDS}, {"filter": {"old": True}}, {"all": True}]
        for way in ways:
            # Ingest believes a clock that is less than a minute ahead.
            ahead = int(1000 * (time.time() + 50))
            rows = [{"id": id, "vector": [1], "old": True} for id in IDS]
            produce(topic, rows, partition=1, timestamp=ahead)
            assert {row.partition for row in client.rows(after=client.latest())} == {None, 1}
            client.delete(**way)
            assert client.count() == 0, way
        assert client.status().rejected == 0


def test_a_delete_reaches_a_partition_that_was_added(client: cairn.Client, name: str) -> None:
    client.put("mine", [1, 1, 1, 1])
    admin, topic = AdminClient(brokers()), f"cairn.{name}"
    admin.create_partitions([NewPartitions(topic, 4)])[topic].result()
    eventually(lambda: len(client.latest()) == 4)
    produce(topic, [{"id": "theirs", "vector": [1, 1, 1, 1]}], partition=3)
    eventually(lambda: client.count() == 2)
    client._client._session._settings_expire = 0
    assert sorted(client.delete("theirs")) == [0, 1, 2, 3]
    assert [row.id for row in client.rows()] == ["mine"]
