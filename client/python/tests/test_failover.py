"""A cluster of NATS servers, and query replicas, of which one is frozen or killed."""

import os
import signal
import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pytest

import cairn
from support import ROOT, eventually, free_port, process, run

Servers = dict[str, subprocess.Popen[bytes]]


def status(name: str, url: str) -> cairn.Status:
    with cairn.Client(name, config(url)) as client:
        return client.status()


def config(urls: str) -> cairn.Config:
    return cairn.Config(nats=urls, nats_ca=os.environ["STACK_CA"])


@pytest.fixture
def servers(name: str, tmp_path: Path) -> Iterator[Servers]:
    """Two servers that need TLS and a login, by URL. The only query worker is on the first.

    They notice a frozen peer before the worker does, so for a while there is no worker at all.
    """
    program = run(ROOT / "scripts" / "tool", "nats-server").strip()
    routes, started = [f"127.0.0.1:{free_port()}" for _ in range(2)], {}
    with ExitStack() as stack:
        for i, route in enumerate(routes):
            port, file = free_port(), tmp_path / f"{i}.conf"
            file.write_text(f"""
                listen: "127.0.0.1:{port}"
                tls {{
                  cert_file: "{os.environ["STACK_CERT"]}", key_file: "{os.environ["STACK_KEY"]}"
                  timeout: 30
                }}
                authorization {{ user: me, password: hunter2, timeout: 30 }}
                cluster {{
                  name: c, listen: "{route}", routes: ["nats://{routes[1 - i]}"]
                  ping_interval: "1s", ping_max: 2
                }}""")
            url = f"tls://me:hunter2@localhost:{port}"
            started[url] = stack.enter_context(process(program, "-c", file))
        env = {"CAIRN_NATS": next(iter(started)), "CAIRN_NATS_CA": os.environ["STACK_CA"]}
        stack.enter_context(
            process("query", "--collection", name, XDG_CACHE_HOME=str(tmp_path), **env)
        )
        for url in started:
            eventually(partial(status, name, url))
        yield started


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL], ids=["frozen", "killed"])
def test_a_server_fails(name: str, servers: Servers, fault: signal.Signals) -> None:
    first, second = servers
    with cairn.Client(name, config(first)) as client:
        client.put("a", [1, 1, 1, 1])
        assert client.status().rows == 1
        link = client._client._session.cluster.last
        eventually(lambda: link and link.peers())
        servers[first].send_signal(fault)

        with ThreadPoolExecutor(8) as pool:
            # New clients, which start with either of the listed servers.
            fresh = pool.map(lambda _: status(name, f"{first},{second}").dim, range(8))
            # A client that has only learned of the other. It sends more than the buffers hold.
            wide = {"x": {"$nin": [f"{i:0500}" for i in range(1800)]}}
            found = client.search_many(np.ones((1024, 4)), filter=wide)
            assert [hits.ids for hits in found] == [["a"]] * 1024
            assert list(fresh) == [4] * 8
        client.delete("a")
        assert client.get("a") == [None]


def test_a_frozen_replica(name: str, tmp_path: Path) -> None:
    port = free_port()
    flags = ("--collection", name, "--http", f"127.0.0.1:{port}")
    with process("query", *flags, XDG_CACHE_HOME=str(tmp_path)) as replica:
        eventually(lambda: ready(port))
        replica.send_signal(signal.SIGSTOP)
        # Half of all copies go to it. With only five copies each, some of these calls would fail.
        with cairn.Client(name) as patient, ThreadPoolExecutor(200) as pool:
            assert set(pool.map(lambda _: patient.status().dim, range(200))) == {4}


def ready(port: int) -> bool:
    connection = HTTPConnection("127.0.0.1", port)
    with closing(connection):
        connection.request("GET", "/readyz")
        return connection.getresponse().status == 200
