"""Routes rows to partitions, cuts them into messages and has Kafka acknowledge them."""

import json
import threading
import time
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from confluent_kafka import KafkaError, KafkaException, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from ._config import Config
from ._connection import DENIALS, Connection, Connector
from ._errors import CairnError
from ._types import Receipt, Status

# Under the limit of a broker with default settings, with room for Kafka's framing.
MESSAGE_BYTES = 1_000_000


def partition_of(id: str, partitions: int) -> int:
    return zlib.crc32(id.encode()) % partitions


def messages(rows: Any, limit: int) -> Iterator[bytes]:
    """Encode rows in order, as Arrow streams of at most limit bytes unless one row is larger."""
    step = max(1, int(0.97 * limit * len(rows) / max(1, rows.nbytes)))
    for start in range(0, len(rows), step):
        part = rows.slice(start, step)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, part.schema) as writer:
            writer.write_table(part)
        if sink.tell() <= limit or len(part) == 1:
            yield sink.getvalue().to_pybytes()
        else:
            yield from messages(part.slice(0, len(part) // 2), limit)
            yield from messages(part.slice(len(part) // 2), limit)


def key_of(id: str, id_column: str) -> bytes:
    """Return the key that stands for an id: its text, unless that has another meaning."""
    try:
        is_object = id.lstrip(" \t\r\n").startswith("{") and json.loads(id) is not None
    except ValueError:
        is_object = False
    if is_object or id.startswith("\0"):
        id = json.dumps({id_column or "id": id}, ensure_ascii=False, separators=(",", ":"))
    return id.encode()


def records(rows: Any, status: Status, limit: int) -> Iterator[tuple[bytes | None, bytes | None]]:
    """Yield keys and values. In a keyed collection each is one row, or a tombstone."""
    if not status.keyed:
        yield from ((None, value) for value in messages(rows, limit))
        return
    deleted = rows["_deleted"].to_pylist() if "_deleted" in rows.column_names else None
    for i, id in enumerate(rows["id"].to_pylist()):
        value = None if deleted and deleted[i] else next(messages(rows.slice(i, 1), limit))
        yield key_of(id, status.id_column), value


def route(rows: Any, partitions: int) -> Iterator[tuple[int, Any]]:
    """Share rows among the partitions, keeping their order within each."""
    homes = np.array([partition_of(id, partitions) for id in rows["id"].to_pylist()])
    for partition in np.unique(homes):
        yield int(partition), rows.take(np.flatnonzero(homes == partition))


class Writer:
    """A producer that connects on first use. Its methods block, and suit any thread."""

    def __init__(self, config: Config, timeout: float) -> None:
        self.connector = Connector(config, timeout, 2 * MESSAGE_BYTES)
        self.limit = MESSAGE_BYTES
        self.lock = threading.Lock()
        self.connection: Connection | None = None

    def close(self) -> None:
        # Sends in flight hold their own reference, and the last to let go disconnects.
        self.connection = None

    def connect(self, status: Status) -> Connection:
        """Return a connection that knows the topic as it is now.

        librdkafka remembers a topic's partitions and sequence numbers by its name. So a collection
        that was made again gets a new producer, before any row is sent.
        """
        deadline = time.monotonic() + self.connector.timeout
        with self.lock:
            self.connector.require_token(deadline)
            connection = self.connection
            if connection is None or not connection.serves(status):
                self.connection = None
                connection = self.connection = self.connector.connect(status, deadline)
            return connection

    def send(self, rows: Any, status: Status) -> Receipt:
        """Write rows, and return once all in-sync replicas have them."""
        while True:
            connection = self.connect(status)
            limit = self.limit
            try:
                receipt = self.deliver(connection.producer, rows, status, limit)
            except KafkaException as failed:
                # A producer that has failed may be unusable, or may remember a dropped topic.
                self.close()
                error: KafkaError = failed.args[0]
                if error.code() != KafkaError.MSG_SIZE_TOO_LARGE:
                    cause = self.connector.failure(connection.cause(error), status.topic)
                    advice = "Some rows may be written; it is safe to write them all again"
                    raise CairnError(cause.code, f"{cause}. {advice}") from failed
                if limit < 2048:
                    self.limit = MESSAGE_BYTES
                    text = f"a row is larger than max.message.bytes of topic {status.topic!r}"
                    raise CairnError("limit_exceeded", text) from failed
                # The topic has a lower limit. Sending every row again keeps their order.
                self.limit = limit // 2
            else:
                connection.errors.clear()
                return receipt

    def latest(self, status: Status) -> Receipt:
        """Return the end of what Kafka has acknowledged in each partition."""
        deadline = time.monotonic() + self.connector.timeout
        with self.lock:
            connection = self.connector.connect(status, deadline, AdminClient)
        partitions, _ = self.connector.describe(connection, deadline)
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        wanted = {TopicPartition(status.topic, p): latest for p in range(partitions)}
        while True:
            left = max(deadline - time.monotonic(), 1)
            ends = connection.producer.list_offsets(wanted, request_timeout=left)
            try:
                return {at.partition: end.result().offset for at, end in ends.items()}
            except KafkaException as failed:
                # Most often a partition is between two leaders.
                error = connection.cause(failed.args[0])
                if error.code() in DENIALS or time.monotonic() > deadline:
                    raise self.connector.failure(error, status.topic) from failed
                connection.producer.poll(0.2)

    def deliver(self, producer: Producer, rows: Any, status: Status, limit: int) -> Receipt:
        reports: list[tuple[KafkaError | None, int, int | None]] = []

        def report(error: KafkaError | None, message: Message) -> None:
            reports.append((error, message.partition() or 0, message.offset()))

        sent = 0
        try:
            for partition, share in route(rows, status.partitions):
                for key, value in records(share, status, limit):
                    _produce(
                        producer, status.topic, value, key, partition=partition, on_delivery=report
                    )
                    sent += 1
        finally:
            # Even after a failure: a message left in flight could overtake the caller's next write.
            while len(reports) < sent:
                producer.poll(0.01)
        receipt: Receipt = {}
        for error, partition, offset in reports:
            if error or offset is None or offset < 0:
                raise KafkaException(error or KafkaError(KafkaError._NO_OFFSET))
            receipt[partition] = max(receipt.get(partition, 0), offset + 1)
        return receipt


def _produce(producer: Producer, *message: Any, **options: Any) -> None:
    while True:
        try:
            producer.produce(*message, **options)
            return
        except BufferError:
            producer.poll(0.05)
