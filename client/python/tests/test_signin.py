"""Tokens for Kafka. These need no stack; integration/signin tries them on a real broker."""

import base64
import json
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, unquote_plus, urlsplit

import pytest

import cairn
from cairn import _kafka, _msk, _oauth
from cairn._config import kafka_settings
from support import ROOT, SOURCE, STATUS, deletes, free_port, refused

MSK = json.loads((ROOT / "stream" / "testdata" / "msk.json").read_text())
OAUTH = {
    "kafka_sasl": "oauthbearer",
    "kafka_oauth_url": f"https://127.0.0.1:{free_port()}/token",
    "kafka_oauth_client_id": "me",
    "kafka_oauth_client_secret": "hunter2",
}
IAM = {"kafka_sasl": "aws-msk-iam", "kafka_region": "us-east-1"}


@pytest.fixture(autouse=True)
def no_aws(monkeypatch: pytest.MonkeyPatch, tmp_path: Path) -> None:
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, str(tmp_path / name))
    _msk._role.cache_clear()


@contextmanager
def server(status: int, body: bytes) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Yield a URL that always gives one reply, and the login and form of each request to it."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            form = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            requests.append((self.headers.get("Authorization", ""), form.decode()))
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(body)

        def do_GET(self) -> None:
            self.do_POST()

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{http.server_port}/", requests
        finally:
            http.shutdown()


def write(timeout: float = 120, **settings: Any) -> None:
    config = cairn.Config(kafka=f"127.0.0.1:{free_port()}", **settings)
    _kafka.Writer(config, timeout).send(deletes(["a"], STATUS), STATUS)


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
        (OAUTH | {"kafka_oauth_ca": "/no/such/file"}, "kafka_oauth_ca does not name"),
        ({"kafka_sasl": "aws-msk-iam"}, "kafka_region"),
        (IAM, "AWS_ACCESS_KEY_ID"),
    ],
)
def test_bad_settings(settings: dict[str, Any], want: str) -> None:
    with refused("bad_request", want) as raised:
        write(**settings)
    assert "hunter2" not in str(raised.value)


def test_what_the_token_server_is_sent() -> None:
    claims = json.dumps({"sub": "me", "exp": time.time() + 7200}).encode()
    token = f"e30.{base64.urlsafe_b64encode(claims).decode().rstrip('=')}.x"
    settings = OAUTH | {"kafka_oauth_client_secret": "a+b:%é", "kafka_oauth_scope": "x y&z"}
    # With a token in hand, the client goes on to the broker, which is not there.
    with (
        server(200, json.dumps({"access_token": token}).encode()) as (url, requests),
        refused("unavailable", "Kafka at .*CAIRN_KAFKA"),
    ):
        write(**settings | {"kafka_oauth_url": url, "kafka_oauth_extensions": {"a": "b,c=\\"}})
    ((login, form),) = requests
    login = base64.b64decode(login.removeprefix("Basic ")).decode()
    assert [unquote_plus(part) for part in login.split(":")] == ["me", "a+b:%é"]
    assert parse_qs(form) == {"grant_type": ["client_credentials"], "scope": ["x y&z"]}
    assert "hunter2" not in repr(cairn.Config(**OAUTH))


def test_extensions() -> None:
    for given, want in [("a=1, pool = b=c", "a=1,pool=b=c"), ({"a": "b,c\\"}, r"a=b\,c\\")]:
        config = cairn.Config(**OAUTH, kafka_oauth_extensions=given)
        assert _oauth.settings(config)["sasl.oauthbearer.extensions"] == want


@pytest.mark.parametrize(
    ("status", "body", "code", "want"),
    [
        (200, b"<html>hunter2", "bad_request", "sent no usable token"),
        (200, b'{"access_token":"hunter2"}', "bad_request", "issues JWTs"),
        (307, b"", "bad_request", "sent no usable token"),
        (404, b"hunter2", "bad_request", "HTTP 404"),
        (401, b'{"error":"invalid_client","error_description":"hunter2"}', "denied", "invalid_cl"),
        (400, b'{"error":"hunter2"}', "denied", "client id, secret and scope"),
        (501, b"", "unavailable", "HTTP 501"),
        (501, b"hunter2, d\xe9sol\xe9", "unavailable", "is unavailable"),
        (501, b"hunter2 " * 1000, "unavailable", "is unavailable"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_replies_without_a_token(
    status: int, body: bytes, code: str, want: str, caplog: pytest.LogCaptureFixture
) -> None:
    caplog.set_level(logging.DEBUG)
    with server(status, body) as (url, requests), refused(code, want) as raised:
        write(**OAUTH | {"kafka_oauth_url": f"{url}?k=hunter2"})
    assert len(requests) == 1  # so no redirect was followed
    assert "hunter2" not in str(raised.value) + caplog.text


def test_a_token_server_that_is_down() -> None:
    with refused("unavailable", "cannot reach the token server"):
        write(**OAUTH | {"kafka_oauth_url": f"http://127.0.0.1:{free_port()}/"})
    with server(503, b"") as (url, _), refused("unavailable", "token server .* does not answer"):
        write(timeout=1, **OAUTH | {"kafka_oauth_url": url})


def signed_url(token: str) -> Any:
    return urlsplit(base64.urlsafe_b64decode(token + "==").decode())


@pytest.mark.parametrize("case", MSK["tokens"])
def test_msk_tokens(
    case: Any, monkeypatch: pytest.MonkeyPatch, caplog: pytest.LogCaptureFixture
) -> None:
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", case["access_key"])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", case["secret_key"])
    monkeypatch.setenv("AWS_SESSION_TOKEN", case["session_token"])
    now = datetime.fromisoformat(case["time"])
    monkeypatch.setattr("botocore.auth.get_current_datetime", lambda: now)
    config = cairn.Config(kafka_sasl="aws-msk-iam", kafka_region=case["region"])
    assert kafka_settings(config)["security.protocol"] == "SASL_SSL"
    got, want = signed_url(_msk.Signer(config).oauth_cb(None)[0]), urlsplit(case["url"])
    assert (got[:3], parse_qs(got.query)) == (want[:3], parse_qs(want.query))
    assert parse_qs(got.query)["X-Amz-Signature"][0] not in caplog.text


def test_msk_takes_a_role_only_if_told_to(monkeypatch: pytest.MonkeyPatch) -> None:
    profile = "[default]\naws_access_key_id = PROFILE\naws_secret_access_key = x\n"
    Path(os.environ["AWS_SHARED_CREDENTIALS_FILE"]).write_text(profile)
    with refused("unavailable", "the instance's role: it has none"):
        write(**IAM, kafka_instance_role=True)
    role = {
        "AccessKeyId": "ROLE",
        "SecretAccessKey": "x",
        "Token": "y",
        "Expiration": "2100-01-01T00:00:00Z",
    }
    with server(200, json.dumps(role).encode()) as (url, requests):
        monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", url)
        with refused("bad_request", "AWS_ACCESS_KEY_ID"):
            write(**IAM)
        assert not requests
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "VARIABLE")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "x")
        token, _ = _msk.Signer(cairn.Config(**IAM, kafka_instance_role=True)).oauth_cb(None)
    assert parse_qs(signed_url(token).query)["X-Amz-Credential"][0].startswith("ROLE/")
    assert len(requests) == 1


def test_msk_names_the_extra_that_it_needs() -> None:
    script = f"""
import sys
sys.modules["aws_msk_iam_sasl_signer"] = None
from cairn import Config, _connection
_connection._settings(Config(**{IAM}), 1)
"""
    env = os.environ | {"PYTHONPATH": str(SOURCE)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert "CairnError: aws-msk-iam needs the extra `aws`" in done.stderr


@pytest.mark.parametrize(("broker", "named"), MSK["regions"].items())
def test_msk_region(broker: str, named: str, monkeypatch: pytest.MonkeyPatch) -> None:
    for variable, value in [("AWS_DEFAULT_REGION", "us-west-1"), ("AWS_REGION", "us-west-2")]:
        monkeypatch.setenv(variable, value)
        assert _msk.region(cairn.Config(kafka=f"127.0.0.1, {broker}")) == (named or value)
    assert _msk.region(cairn.Config(kafka=broker, kafka_region="sa-east-1")) == "sa-east-1"
