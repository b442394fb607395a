"""Clients and receipts that outlive a drop and create."""

import copy
import json
import pickle
import signal
from pathlib import Path

import pytest

import cairn
from support import eventually, nats_server, process, refused, run

ONES = [1.0] * 4


def recreate(name: str, *flags: str) -> None:
    run("cairn", "drop", name, "--yes", *flags)
    run("cairn", "create", name, "--dim", "4", "--partitions", "3")


@pytest.mark.parametrize("flags", [(), ("--keep-topic",)], ids=["new topic", "same topic"])
def test_a_client_carries_on(client: cairn.Client, name: str, flags: tuple[str, ...]) -> None:
    for _ in range(3):
        old = client.put("old", ONES)
    seen = client.search(ONES).offsets
    recreate(name, *flags)
    assert client.search(ONES).ids == []

    client.put("old", ONES)
    recreate(name, *flags)
    new = client.put("new", ONES)
    assert client.search(ONES).ids == ["new"]
    with cairn.Client(name, timeout=120) as other:
        for reader in (client, other):
            for receipt in (old, seen, old | new):
                with refused("recreated", "was re-created"):
                    reader.get("old", after=receipt)
            for good in (new, json.loads(json.dumps(new))):
                assert reader.search(ONES, after=good).ids == ["new"]


def test_a_write_under_old_settings_is_still_read(name: str, tmp_path: Path) -> None:
    with (
        nats_server(tmp_path) as nats,
        process("query", "--collection", name, CAIRN_NATS=nats, XDG_CACHE_HOME=str(tmp_path)) as q,
        cairn.Client(name, cairn.Config(nats=nats), timeout=120) as client,
    ):
        eventually(client.status)
        client.put("old", ONES)
        old = client.status().incarnation
        q.send_signal(signal.SIGSTOP)
        recreate(name, "--keep-topic")
        receipt = client.put("new", ONES)
        assert receipt.incarnations == {name: f"{old}?"}
        q.send_signal(signal.SIGCONT)
        assert client.search(ONES).ids == ["new"]
        assert client.search(ONES, after=receipt).ids == ["new"]
        assert receipt.incarnations == {name: client.status().incarnation} != {name: old}


def test_offsets_are_a_plain_dict_that_remembers() -> None:
    a, b = cairn.Offsets({0: 1}, {"c": "a"}), cairn.Offsets({1: 2}, {"c": "b"})
    assert (a, repr(a), json.dumps(a)) == ({0: 1}, "{0: 1}", '{"0": 1}')
    for same in (a.copy(), copy.copy(a), copy.deepcopy(a), pickle.loads(pickle.dumps(a)), {} | a):
        assert (same, same.incarnations) == (a, {"c": "a"})
        assert same.incarnations is not a.incarnations
    assert (a | b, (a | b).incarnations) == ({0: 1, 1: 2}, {"c": "a,b"})
    a.clear()
    a.update(b)
    assert a.incarnations == {"c": "b"}
