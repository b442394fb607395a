"""Sends rows to Kafka, and waits until it has acknowledged them."""

import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from confluent_kafka import KafkaError, KafkaException, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from . import _retry
from ._config import Config
from ._connection import MESSAGE_BYTES, Connection
from ._errors import CairnError
from ._messages import records
from ._types import Status

Routed: TypeAlias = Callable[[int], Iterable[tuple[int, Any]]]
"""Takes the number of partitions that the topic has, and gives partitions with their rows."""


class Writer:
    """A producer that connects on first use. Its methods block, and suit any thread."""

    def __init__(self, config: Config, timeout: float) -> None:
        self.config, self.timeout = config, timeout
        self.limit = MESSAGE_BYTES
        self.lock = threading.Lock()
        self.connection: Connection | None = None
        self.has_connected = False  # if not, a silent server is more likely misnamed than down

    def close(self) -> None:
        # Sends in flight hold their own reference, and the last to let go disconnects.
        self.connection = None

    def connect(self, status: Status) -> Connection:
        """Return a connection that knows the topic as it is now.

        librdkafka remembers a topic's partitions and sequence numbers by its name. So a collection
        that was made again, or whose topic has grown, gets a new producer before any row is sent.
        """
        deadline = time.monotonic() + self.timeout
        with self.lock:
            connection = self.connection
            if connection is None or not connection.suits(status):
                self.connection = None
                connection = Connection(self.config, self.timeout, status, Producer)
                connection.await_topic(deadline, self.has_connected)
                self.connection, self.has_connected = connection, True
            return connection

    def send(self, routed: Routed, status: Status) -> dict[int, int]:
        """Write rows, and return once all in-sync replicas have them.

        A second attempt sends every row again, which keeps their order.
        """
        deadline = time.monotonic() + self.timeout
        pauses = _retry.pauses(deadline)
        while True:
            connection, limit = self.connect(status), self.limit
            try:
                return _deliver(connection, routed, limit)
            except KafkaException as failed:
                # A producer that has failed may be unusable, or may remember a dropped topic.
                self.close()
                error: KafkaError = failed.args[0]
                if error.code() == KafkaError._PURGE_QUEUE and time.monotonic() < deadline:
                    time.sleep(next(pauses))  # its token was refused, and the next gets a new one
                elif error.code() != KafkaError.MSG_SIZE_TOO_LARGE:
                    cause = connection.failure(error)
                    advice = "Some rows may be written; it is safe to write them all again"
                    raise CairnError(cause.code, f"{cause}. {advice}") from failed
                elif limit >= 2048:
                    self.limit = limit // 2  # the topic has a lower limit
                else:
                    self.limit = MESSAGE_BYTES
                    text = f"a row is larger than max.message.bytes of topic {status.topic!r}"
                    raise CairnError("limit_exceeded", text) from failed

    def latest(self, status: Status) -> dict[int, int]:
        """Return the end of what Kafka has acknowledged in each partition."""
        deadline = time.monotonic() + self.timeout
        connection = Connection(self.config, self.timeout, status, AdminClient)
        connection.await_topic(deadline, self.has_connected)
        pauses = _retry.pauses(deadline)
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        wanted = {TopicPartition(status.topic, p): latest for p in range(connection.partitions)}
        while True:
            left = max(deadline - time.monotonic(), 1)
            ends = connection.producer.list_offsets(wanted, request_timeout=left)
            try:
                return {at.partition: end.result().offset for at, end in ends.items()}
            except KafkaException as failed:
                # Most often a partition is between two leaders.
                cause = connection.failure(failed.args[0])
                if cause.code == "denied" or time.monotonic() > deadline:
                    raise cause from failed
                connection.poll(next(pauses))


def _deliver(connection: Connection, routed: Routed, limit: int) -> dict[int, int]:
    reports: list[tuple[KafkaError | None, int, int | None]] = []

    def report(error: KafkaError | None, message: Message) -> None:
        reports.append((error, message.partition() or 0, message.offset()))

    sent = 0
    try:
        for partition, share in routed(connection.partitions):
            for key, value in records(share, connection.status, limit):
                _produce(connection, value, key, partition, on_delivery=report)
                sent += 1
    finally:
        # Even after a failure: a message left in flight could overtake the caller's next write.
        while len(reports) < sent:
            connection.poll(0.01)
            if connection.token_refused():
                connection.producer.purge(in_flight=False)
    receipt: dict[int, int] = {}
    for error, partition, offset in reports:
        if error or offset is None or offset < 0:
            raise KafkaException(error or KafkaError(KafkaError._NO_OFFSET))
        receipt[partition] = max(receipt.get(partition, 0), offset + 1)
    connection.listener.errors.clear()
    return receipt


def _produce(connection: Connection, *message: Any, **options: Any) -> None:
    while True:
        try:
            connection.producer.produce(connection.status.topic, *message, **options)
            return
        except BufferError:  # the queue is full until some deliveries have been reported
            connection.poll(0.05)
