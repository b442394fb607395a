"""Running programs, and waiting for them."""

import functools
import json
import os
import socket
import subprocess
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytest
from confluent_kafka import Consumer, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

import cairn
from cairn import _kafka, _messages, _tables

ROOT = Path(__file__).resolve().parents[3]
SOURCE = ROOT / "client" / "python" / "src"
NO_AUDITS: cairn.LiveRecall = {"recall": None, "queries": 0}
STATUS = cairn.Status(
    "c", 2, "cosine", "cairn.c", 3, 1, 0, 0, 0, 0, cairn.Offsets(), [], [], [], NO_AUDITS, "first"
)


def deletes(ids: list[str], status: cairn.Status) -> _kafka.Routed:
    return functools.partial(_messages.route, _tables.deletions(ids), status.partitions)


def run(*command: str | Path, cwd: Path | None = None, **env: str) -> str:
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | env, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}{done.stderr}"
    return done.stdout


@contextmanager
def collection(*flags: str, name: str = "") -> Iterator[str]:
    # Without this, `cairn create` would go to whatever listens on the customary ports.
    if "STACK_CA" not in os.environ:
        pytest.fail("this test needs the stack: see conftest.py")
    name = name or f"py-{uuid.uuid4().hex[:8]}"
    run("cairn", "create", name, *flags)
    try:
        yield name
    finally:
        run("cairn", "drop", name, "--yes")


def brokers() -> dict[str, Any]:
    if "STACK_CA" not in os.environ:
        pytest.fail("this test needs the stack: see conftest.py")
    return {"bootstrap.servers": os.environ["CAIRN_KAFKA"]}


def foreign_topic(partitions: int = 1, **config: str) -> str:
    """Make a topic as another team would."""
    admin = AdminClient(brokers())
    topic = NewTopic(f"theirs-{uuid.uuid4().hex[:8]}", partitions, config=config)
    admin.create_topics([topic])[topic.topic].result()
    return str(topic.topic)


def produce(topic: str, rows: list[dict[str, Any]], **options: Any) -> None:
    """Write a JSON message for each row, under its id."""
    producer, errors = Producer(brokers() | {"enable.idempotence": True}), []
    for row in rows:
        value, key = json.dumps(row), row["id"]
        producer.produce(topic, value, key, on_delivery=lambda e, _: errors.append(e), **options)
    assert producer.flush(120) == 0
    assert not any(errors)


def consumed(topic: str, ends: dict[int, int]) -> list[Message]:
    """Return a topic's messages, partition after partition."""
    consumer = Consumer(brokers() | {"group.id": "none", "enable.auto.commit": False})
    try:
        consumer.assign([TopicPartition(topic, partition, 0) for partition in ends])
        messages = consumer.consume(sum(ends.values()), 120)
    finally:
        consumer.close()
    assert len(messages) == sum(ends.values())
    return sorted(messages, key=lambda message: (message.partition(), message.offset()))


@contextmanager
def process(*command: str | Path, **env: str) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, env=os.environ | env) as child:
        try:
            yield child
        finally:
            child.kill()


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


def eventually(condition: Callable[[], object]) -> None:
    """Wait until condition is true, taking an unreachable server for "not yet"."""
    deadline = time.monotonic() + 120
    while True:
        try:
            if condition():
                return
        except (ConnectionError, cairn.CairnError) as error:
            if getattr(error, "code", "unavailable") != "unavailable":
                raise
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


@contextmanager
def nats_server(folder: Path, settings: str = "", port: int = 0) -> Iterator[str]:
    port = port or free_port()
    config = folder / "nats.conf"
    config.write_text(f'listen: "127.0.0.1:{port}"\n{settings}\n')

    def listening() -> bool:
        with socket.create_connection(("127.0.0.1", port)):
            return True

    with process(run(ROOT / "scripts" / "tool", "nats-server").strip(), "-c", config):
        eventually(listening)
        yield f"127.0.0.1:{port}"


@contextmanager
def refused(code: str, match: str) -> Iterator[pytest.ExceptionInfo[cairn.CairnError]]:
    with pytest.raises(cairn.CairnError, match=match) as raised:
        yield raised
    assert raised.value.code == code
