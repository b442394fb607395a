"""TLS, logins, and servers that come and go."""

import base64
import json
import multiprocessing
import os
import signal
from pathlib import Path
from typing import Any

import nkeys
import pytest

import cairn
from support import eventually, free_port, nats_server, process, refused

ONES = [1, 1, 1, 1]


def put(name: str, **settings: Any) -> int:
    with cairn.Client(name, cairn.Config(**settings), timeout=120) as client:
        return len(client.put("a", ONES))


def dim(name: str, **settings: Any) -> int:
    with cairn.Client(name, cairn.Config(**settings), timeout=120) as client:
        return client.status().dim


def query_worker(name: str, folder: Path, **settings: Any) -> Any:
    env = {f"CAIRN_{key.upper()}": str(value) for key, value in settings.items()}
    return process("query", "--collection", name, XDG_CACHE_HOME=str(folder), **env)


def test_kafka_logins(name: str, monkeypatch: pytest.MonkeyPatch) -> None:
    env = os.environ
    certificate = {"kafka_cert": env["STACK_CERT"], "kafka_key": env["STACK_KEY"]}
    assert put(name, kafka=env["STACK_KAFKA_MTLS"], kafka_ca=env["STACK_CA"], **certificate)

    monkeypatch.setenv("CAIRN_KAFKA_USER", env["STACK_KAFKA_USER"])
    monkeypatch.setenv("CAIRN_KAFKA_PASSWORD", env["STACK_KAFKA_PASSWORD"])
    secure = {"kafka": env["STACK_KAFKA_SASL"], "kafka_ca": env["STACK_CA"]}
    for mechanism in ("plain", "scram-sha-256", "scram-sha-512"):
        assert put(name, kafka_sasl=mechanism, **secure)
    with refused("denied", "credentials") as raised:
        put(name, kafka_sasl="scram-sha-256", kafka_password="hunter2", **secure)
    assert "hunter2" not in str(raised.value)
    with refused("denied", "certificate"):
        put(name, kafka=secure["kafka"], kafka_sasl="plain", kafka_tls=True)


def test_nats_tls_and_token(name: str, tmp_path: Path) -> None:
    ca, cert, key = (os.environ[f"STACK_{part}"] for part in ("CA", "CERT", "KEY"))
    settings = f"""
        tls {{ cert_file: "{cert}", key_file: "{key}", ca_file: "{ca}", verify: true, timeout: 30 }}
        authorization {{ token: "sesame", timeout: 30 }}"""
    with nats_server(tmp_path, settings) as address:
        login = {"nats": address, "nats_ca": ca, "nats_cert": cert, "nats_key": key}
        with query_worker(name, tmp_path, nats_token="sesame", **login):
            eventually(lambda: dim(name, nats_token="sesame", **login) == 4)
            with refused("denied", "credentials"):
                dim(name, nats_token="wrong", **login)
            with refused("denied", "certificate"):
                dim(name, nats=f"tls://{address}", nats_token="sesame")


class Identity:
    """A NATS operator, account or user."""

    def __init__(self, prefix: int) -> None:
        self.seed = nkeys.encode_seed(os.urandom(32), prefix)
        self.pair = nkeys.from_seed(self.seed)
        self.id = self.pair.public_key.decode()

    def vouch(self, subject: "Identity", **claims: Any) -> str:
        def part(data: bytes) -> str:
            return base64.urlsafe_b64encode(data).decode().rstrip("=")

        head = {"typ": "JWT", "alg": "ed25519-nkey"}
        body = {"iss": self.id, "sub": subject.id, "iat": 1, "nats": claims | {"version": 2}}
        signed = ".".join(part(json.dumps(piece).encode()) for piece in (head, body))
        return f"{signed}.{part(self.pair.sign(signed.encode()))}"

    def credentials(self, path: Path, **permissions: Any) -> Path:
        user = Identity(nkeys.PREFIX_BYTE_USER)
        token = self.vouch(user, type="user", subs=-1, data=-1, payload=-1, **permissions)
        blocks = {"NATS USER JWT": token, "USER NKEY SEED": user.seed.decode()}
        path.write_text(
            "".join(f"-----BEGIN {k}-----\n{v}\n------END {k}------\n" for k, v in blocks.items())
        )
        return path


def test_nats_credentials(name: str, tmp_path: Path) -> None:
    operator, account = Identity(nkeys.PREFIX_BYTE_OPERATOR), Identity(nkeys.PREFIX_BYTE_ACCOUNT)
    limits = dict.fromkeys(["subs", "data", "payload", "conn"], -1)
    vouched = operator.vouch(account, type="account", limits=limits)
    settings = f"""
        operator: "{operator.vouch(operator, type="operator")}"
        resolver: MEMORY
        resolver_preload: {{ {account.id}: "{vouched}" }}
        authorization {{ timeout: 30 }}"""
    creds = account.credentials(tmp_path / "all")
    with (
        nats_server(tmp_path, settings) as nats,
        query_worker(name, tmp_path, nats=nats, nats_creds=creds),
    ):
        eventually(lambda: dim(name, nats=nats, nats_creds=creds) == 4)
        stranger = Identity(nkeys.PREFIX_BYTE_ACCOUNT).credentials(tmp_path / "stranger")
        with refused("denied", "credentials"):
            dim(name, nats=nats, nats_creds=stranger)
        limited = account.credentials(tmp_path / "limited", pub={"allow": ["cairn.v1.other.*"]})
        with refused("denied", f"cairn.v1.{name}.status"):
            dim(name, nats=nats, nats_creds=limited)
        with refused("bad_request", "not a NATS credentials file"):
            dim(name, nats=nats, nats_creds=tmp_path / "nats.conf")


def test_outages(name: str, tmp_path: Path) -> None:
    port = free_port()
    nats = f"nats://me:hunter2@127.0.0.1:{port}"
    login = "authorization { user: me, password: hunter2, timeout: 30 }"
    config = cairn.Config(nats=nats)
    assert "hunter2" not in repr(config)
    with cairn.Client(name, config, timeout=120) as client:
        with refused("unavailable", r"NATS at nats://\*\*\*@127.0.0.1.*CAIRN_NATS"):
            client.status()
        with query_worker(name, tmp_path, nats=nats) as first:
            with nats_server(tmp_path, login, port):
                eventually(client.status)
                client.put("a", ONES)
            client._client._session._settings_expire = 0
            client.put("b", ONES)  # writes outlive NATS

            with nats_server(tmp_path, login, port):
                eventually(lambda: client.search(ONES).ids == ["a", "b"])
                # A frozen worker swallows requests, which must be sent again.
                first.send_signal(signal.SIGSTOP)
                with query_worker(name, tmp_path / "second", nats=nats):
                    for _ in range(2):
                        assert client.search(ONES).ids == ["a", "b"]
                first.kill()
                with refused("unavailable", "no query worker"):
                    client.status()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_client_refuses_rather_than_hangs() -> None:
    def status(code: str, match: str) -> None:
        with refused(code, match):
            client.status()

    with cairn.Client("c", cairn.Config(nats=f"127.0.0.1:{free_port()}")) as client:
        status("unavailable", "NATS")
        child = multiprocessing.get_context("fork").Process(
            target=status, args=("bad_request", "make one in each process"), daemon=True
        )
        child.start()
        child.join(120)
        assert child.exitcode == 0
