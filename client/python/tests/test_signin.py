"""Tokens for Kafka. These need no stack; integration/signin tries them on a real broker."""

import base64
import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

import pytest

import cairn
from cairn import _kafka, _msk, _oauth, _tables, _tokens
from cairn._config import kafka_settings
from support import ROOT, STATUS, free_port, refused

MSK = json.loads((ROOT / "stream" / "testdata" / "msk.json").read_text())
OAUTH = {
    "kafka_sasl": "oauthbearer",
    "kafka_oauth_url": "https://127.0.0.1/token",
    "kafka_oauth_client_id": "me",
    "kafka_oauth_client_secret": "hunter2",
}
FORM = b"grant_type=client_credentials&client_id=me&client_secret=hunter2"


@pytest.fixture(autouse=True)
def no_aws(monkeypatch: pytest.MonkeyPatch) -> None:
    for name in ("REGION", "DEFAULT_REGION", "ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "SESSION_TOKEN"):
        monkeypatch.delenv(f"AWS_{name}", raising=False)


@contextmanager
def token_server(status: int, body: str, *, only: bytes = b"") -> Iterator[dict[str, Any]]:
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            form = self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(401 if only and form != only else status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(body.encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield OAUTH | {"kafka_oauth_url": f"http://127.0.0.1:{server.server_port}/?k=hunter2"}
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("settings", "want"),
    [
        ({"kafka_sasl": "gssapi"}, "oauthbearer or aws-msk-iam"),
        (OAUTH | {"kafka_oauth_client_id": ""}, "go together"),
        (OAUTH | {"kafka_sasl": ""}, "does not go with"),
        (OAUTH | {"kafka_password": "hunter2"}, "kafka_password does not go with"),
        (OAUTH | {"kafka_oauth_url": "https://me:hunter2@127.0.0.1/"}, "must look like"),
        (OAUTH | {"kafka_oauth_url": "file:///token"}, "must look like"),
        (OAUTH | {"kafka_oauth_extensions": "logicalCluster"}, "key=value"),
        (OAUTH | {"kafka_oauth_extensions": {"auth": "hunter2"}}, "key=value"),
        (OAUTH | {"kafka_oauth_ca": __file__}, "kafka_oauth_ca is unusable"),
        ({"kafka_sasl": "aws-msk-iam"}, "kafka_region"),
        ({"kafka_sasl": "aws-msk-iam", "kafka_region": "us-east-1"}, "AWS_ACCESS_KEY_ID"),
    ],
)
def test_bad_settings(settings: dict[str, Any], want: str) -> None:
    config = cairn.Config(kafka=f"127.0.0.1:{free_port()}", **settings)
    with refused("bad_request", want) as raised:
        _kafka.Writer(config, 1).send(_tables.deletions("a"), STATUS)
    assert "hunter2" not in str(raised.value)


def test_tokens_and_their_lifetimes() -> None:
    claims = base64.urlsafe_b64encode(json.dumps({"exp": time.time() + 7200}).encode()).decode()
    for reply, lifetime in [
        ({"access_token": "a", "expires_in": 3600}, 3600),
        ({"access_token": "a", "expires_in": "3600"}, 3600),
        ({"access_token": f"e30.{claims.rstrip('=')}.x"}, 7200),
        ({"access_token": "a"}, 300),
    ]:
        with token_server(200, json.dumps(reply), only=FORM) as settings:
            config = cairn.Config(**settings, kafka_oauth_extensions="logicalCluster=a, pool = b=c")
            tokens = _oauth.tokens(config)
            value, _, _, extensions = tokens.for_librdkafka(None)
        assert value == reply["access_token"]
        assert extensions == {"logicalCluster": "a", "pool": "b=c"}
        assert tokens.token.expires == pytest.approx(time.time() + lifetime, abs=120)
        assert "hunter2" not in repr(config)


@pytest.mark.parametrize(
    ("status", "body", "code", "want"),
    [
        (200, "<html>hunter2", "bad_request", "sent no token"),
        (302, "", "bad_request", "HTTP 302"),
        (401, '{"error":"invalid_client","error_description":"hunter2"}', "denied", "invalid_cl"),
        (400, '{"error":"hunter2"}', "denied", "client id, secret and scope"),
        (429, "", "unavailable", "HTTP 429"),
        (503, "hunter2", "unavailable", "HTTP 503"),
    ],
)
def test_replies_without_a_token(status: int, body: str, code: str, want: str) -> None:
    with token_server(status, body) as settings, refused(code, want) as raised:
        _oauth.tokens(cairn.Config(**settings)).require(time.monotonic() + 120)
    assert "hunter2" not in str(raised.value)


def test_renewal(monkeypatch: pytest.MonkeyPatch) -> None:
    now, fetches, down = 1000.0, 0, False
    monkeypatch.setattr(time, "time", lambda: now)

    def fetch() -> _tokens.Token:
        nonlocal fetches
        fetches += 1
        if down:
            raise cairn.CairnError("unavailable", "it is down")
        return _tokens.Token(str(fetches), now + 100)

    def at(moment: float) -> tuple[str, int]:
        nonlocal now
        now = moment
        value, again, _, _ = tokens.for_librdkafka(None)
        assert now < again <= now + 5
        return value, fetches

    tokens = _tokens.Tokens(fetch)
    assert [at(1000), at(1074), at(1076)] == [("1", 1), ("1", 1), ("2", 2)]
    tokens.discard()
    assert [at(1076.5), at(1077)] == [("2", 2), ("3", 3)]
    down = True
    assert [at(1160), at(1160.5), at(1162)] == [("3", 4), ("3", 4), ("3", 5)]
    tokens.require(deadline=0)
    at(1178)
    with refused("unavailable", "it is down"):
        tokens.require(deadline=0)
    down = False
    assert at(1180) == ("7", 7)


@pytest.mark.parametrize("case", MSK["tokens"])
def test_msk_tokens_match_those_of_aws(case: Any, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", case["access_key"])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", case["secret_key"])
    monkeypatch.setenv("AWS_SESSION_TOKEN", case["session_token"])
    monkeypatch.setattr(time, "time", datetime.fromisoformat(case["time"]).timestamp)
    config = cairn.Config(kafka_sasl="aws-msk-iam", kafka_region=case["region"])
    assert kafka_settings(config)["security.protocol"] == "SASL_SSL"
    token = _msk.tokens(config).fetch()
    got = urlsplit(base64.urlsafe_b64decode(token.value + "==").decode())
    want = urlsplit(case["url"])
    assert got[:3] == want[:3]
    assert parse_qs(got.query) == parse_qs(want.query) | {"User-Agent": ["cairn-python"]}
    assert "=" not in token.value


@pytest.mark.parametrize(("broker", "named"), MSK["regions"].items())
def test_msk_region(broker: str, named: str, monkeypatch: pytest.MonkeyPatch) -> None:
    for variable, value in [("AWS_DEFAULT_REGION", "us-west-1"), ("AWS_REGION", "us-west-2")]:
        monkeypatch.setenv(variable, value)
        assert _msk.region(cairn.Config(kafka=f"127.0.0.1, {broker}")) == (named or value)
    assert _msk.region(cairn.Config(kafka=broker, kafka_region="sa-east-1")) == "sa-east-1"
