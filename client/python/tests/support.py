"""Running programs, and waiting for them."""

import functools
import os
import socket
import subprocess
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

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
