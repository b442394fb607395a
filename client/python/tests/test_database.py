"""Collections from Python, on the user's servers and on a local stack."""

import gc
import os
import signal
import subprocess
import sys
import uuid

import numpy as np
import pytest

import cairn
from support import SOURCE, eventually, nats_server, refused


@pytest.fixture
def fresh():
    assert "STACK_CA" in os.environ, "this test needs the stack: see conftest.py"
    return f"db-{uuid.uuid4().hex[:8]}"


def test_create_list_open_and_drop(fresh):
    with cairn.connect(timeout=120) as db:
        with refused("not_found", fresh):
            db.open(fresh)
        docs = db.create(fresh, dim=np.int64(2), metric="cosine", partitions=2)
        docs.put("a", [1, 0])
        assert fresh in db.list()
        assert db.open(fresh) is docs
        assert db.create(fresh, 2, "cosine", if_not_exists=True).count() == 1
        assert (docs.status().metric, docs.status().partitions) == ("cosine", 2)
        with refused("exists", fresh):
            db.create(fresh, dim=2, metric="cosine")
        with refused("exists", "2 dimensions"):
            db.create(fresh, dim=3, if_not_exists=True)

        db.drop(fresh)
        assert fresh not in db.list()
        with refused("not_found", fresh):
            db.drop(fresh)
        again = db.create(fresh, dim=3)
        again.put("b", [1, 2, 3])
        assert [row.id for row in again.rows()] == ["b"]
        assert (again.status().partitions, again.status().read_only) == (1, False)
        db.drop(fresh)


def test_bad_settings_create_nothing(fresh):
    with cairn.connect(timeout=120) as db:
        for settings, cause in [
            ({"dim": 0}, "dimension"),
            ({"dim": "2"}, "dim must be"),
            ({"dim": 2, "metric": "hamming"}, "hamming"),
        ]:
            with refused("bad_request", cause):
                db.create(fresh, **settings)
        with refused("bad_request", "name"):
            db.create("a.>", dim=2)
        assert fresh not in db.list()


def test_nobody_answers_the_admin_subjects(tmp_path):
    with (
        nats_server(tmp_path) as address,
        cairn.connect(cairn.Config(nats=address)) as db,
        refused("unavailable", "ingest --admin"),
    ):
        db.list()


def test_a_local_stack_keeps_its_rows(tmp_path, monkeypatch):
    # The variables are for other servers.
    monkeypatch.setenv("CAIRN_KAFKA_SASL", "plain")
    monkeypatch.setenv("CAIRN_NATS_TLS", "true")
    folder = tmp_path / "-my data, é"
    with cairn.local(folder) as db:
        assert db.list() == []
        docs = db.create("docs", dim=4)
        docs.put(range(5000), np.ones((5000, 4)))
        with refused("unavailable", "another .cairn dev. is using"):
            cairn.local(folder)
        docs.delete(7)
    assert db._stack.process.returncode == 0
    with refused("unavailable", "was closed"):
        docs.count()
    with cairn.local(str(folder)) as db:
        assert db.list() == ["docs"]
        assert db.open("docs").count() == 4999


def test_a_local_stack_lives_as_long_as_its_clients(tmp_path):
    db = cairn.local(tmp_path)
    process, docs = db._stack.process, db.create("docs", dim=2)
    del db
    gc.collect()
    docs.put("a", [1, 2])
    assert docs.count() == 1
    del docs
    gc.collect()
    assert process.poll() == 0


def test_a_local_stack_that_dies_or_cannot_start(tmp_path):
    with cairn.local(tmp_path) as db:
        docs = db.create("docs", dim=2)
        docs.put("a", [1, 2])
        db._stack.process.kill()
        db._stack.process.wait()
        with refused("unavailable", "has stopped"):
            docs.count()
    with cairn.local(tmp_path) as db:
        assert db.open("docs").count() == 1
    (tmp_path / "file").touch()
    with refused("bad_request", "cannot start a stack in .*file"):
        cairn.local(tmp_path / "file")
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "kafka").touch()
    with refused("unavailable", "did not start: .*kafka"):
        cairn.local(tmp_path / "other")


FORKS_AND_WAITS = """
import os, sys, cairn
db = cairn.local(sys.argv[1])
db.create("docs", dim=2).put("a", [1, 2])
if os.fork():
    print(db._stack.process.pid, flush=True)
sys.stdin.read()
"""


def running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state.strip()[:1] not in (b"", b"Z")


def test_killing_python_leaves_no_stack(tmp_path):
    command = [sys.executable, "-c", FORKS_AND_WAITS, tmp_path]
    env = os.environ | {"PYTHONPATH": str(SOURCE)}
    with subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        stack = int(child.stdout.readline())
        assert running(stack)
        child.send_signal(signal.SIGKILL)
        # The forked child lives on, until its input closes.
        eventually(lambda: not running(stack))
    with cairn.local(tmp_path) as db:
        assert db.open("docs").count() == 1
