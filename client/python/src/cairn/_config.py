"""Connection settings, with the names and variables of Cairn's programs."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ._errors import bad_request

FilePath = str | os.PathLike[str]

_PASSWORD = ("kafka_user", "kafka_password")
_CLIENT = ("kafka_oauth_url", "kafka_oauth_client_id", "kafka_oauth_client_secret")
# Each mechanism's name in librdkafka, the settings that it needs, and those that it may have.
_MECHANISMS: dict[str, tuple[str, tuple[str, ...], tuple[str, ...]]] = {
    "": ("", (), ()),
    "plain": ("PLAIN", _PASSWORD, ()),
    "scram-sha-256": ("SCRAM-SHA-256", _PASSWORD, ()),
    "scram-sha-512": ("SCRAM-SHA-512", _PASSWORD, ()),
    "oauthbearer": (
        "OAUTHBEARER",
        _CLIENT,
        ("kafka_oauth_scope", "kafka_oauth_extensions", "kafka_oauth_ca"),
    ),
    "aws-msk-iam": ("OAUTHBEARER", (), ("kafka_region", "kafka_instance_role")),
}


def _text(name: str, default: str = "", *, secret: bool = False) -> Any:
    return field(default_factory=lambda: os.environ.get(name) or default, repr=not secret)


def _switch(name: str) -> Any:
    def read() -> bool:
        value = os.environ.get(name, "").lower()
        if value not in ("", "0", "false", "no", "1", "true", "yes"):
            raise bad_request(f"{name} must be true or false")
        return value in ("1", "true", "yes")

    return field(default_factory=read)


@dataclass(frozen=True, kw_only=True)
class Config:
    """How to reach Kafka and NATS. A setting that is left out comes from CAIRN_ and its name."""

    kafka: str = _text("CAIRN_KAFKA", "127.0.0.1:9092")
    kafka_tls: bool = _switch("CAIRN_KAFKA_TLS")
    kafka_ca: FilePath = _text("CAIRN_KAFKA_CA")
    kafka_cert: FilePath = _text("CAIRN_KAFKA_CERT")
    kafka_key: FilePath = _text("CAIRN_KAFKA_KEY", secret=True)
    kafka_sasl: str = _text("CAIRN_KAFKA_SASL")
    kafka_user: str = _text("CAIRN_KAFKA_USER")
    kafka_password: str = _text("CAIRN_KAFKA_PASSWORD", secret=True)
    kafka_oauth_url: str = _text("CAIRN_KAFKA_OAUTH_URL", secret=True)
    kafka_oauth_client_id: str = _text("CAIRN_KAFKA_OAUTH_CLIENT_ID")
    kafka_oauth_client_secret: str = _text("CAIRN_KAFKA_OAUTH_CLIENT_SECRET", secret=True)
    kafka_oauth_scope: str = _text("CAIRN_KAFKA_OAUTH_SCOPE")
    kafka_oauth_extensions: str | Mapping[str, str] = _text("CAIRN_KAFKA_OAUTH_EXTENSIONS")
    kafka_oauth_ca: FilePath = _text("CAIRN_KAFKA_OAUTH_CA")
    kafka_region: str = _text("CAIRN_KAFKA_REGION")
    kafka_instance_role: bool = _switch("CAIRN_KAFKA_INSTANCE_ROLE")
    kafka_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """Further librdkafka settings. They have no variable."""

    # A URL may hold a password.
    nats: str = _text("CAIRN_NATS", "nats://127.0.0.1:4222", secret=True)
    nats_tls: bool = _switch("CAIRN_NATS_TLS")
    nats_ca: FilePath = _text("CAIRN_NATS_CA")
    nats_cert: FilePath = _text("CAIRN_NATS_CERT")
    nats_key: FilePath = _text("CAIRN_NATS_KEY", secret=True)
    nats_creds: FilePath = _text("CAIRN_NATS_CREDS", secret=True)
    nats_token: str = _text("CAIRN_NATS_TOKEN", secret=True)
    nats_user: str = _text("CAIRN_NATS_USER")
    nats_password: str = _text("CAIRN_NATS_PASSWORD", secret=True)


def redact(urls: str) -> str:
    return "://".join(re.sub(r"(?s)^.*@", "***@", part) for part in urls.split("://"))


def readable_file(config: Config, name: str) -> str | None:
    path: FilePath = getattr(config, name)
    # The error leaves the value out, in case it is a key pasted in place of its path.
    if path and not os.access(path, os.R_OK):
        raise bad_request(f"{name} does not name a readable file")
    return os.fspath(path) or None


def _certificates(config: Config, server: str) -> list[str | None]:
    ca, cert, key = (readable_file(config, f"{server}_{part}") for part in ("ca", "cert", "key"))
    if bool(cert) != bool(key):
        raise bad_request(f"{server}_cert and {server}_key go together")
    return [ca, cert, key]


def _mechanism(config: Config) -> str:
    name = config.kafka_sasl.lower()
    if name not in _MECHANISMS:
        raise bad_request(
            "kafka_sasl must be plain, scram-sha-256, scram-sha-512, oauthbearer or aws-msk-iam"
        )
    mechanism, needed, optional = _MECHANISMS[name]
    given = {s for _, a, b in _MECHANISMS.values() for s in a + b if getattr(config, s)}
    if not given.issuperset(needed):
        raise bad_request(f"kafka_sasl, {', '.join(needed[:-1])} and {needed[-1]} go together")
    if stray := given.difference(needed, optional):
        raise bad_request(f"{min(stray)} does not go with kafka_sasl={name!r}")
    return mechanism


def kafka_settings(config: Config) -> dict[str, Any]:
    """Return librdkafka's settings for addresses, TLS and passwords. Unused ones are empty."""
    ca, cert, key = _certificates(config, "kafka")
    sasl = _mechanism(config)
    msk = config.kafka_sasl.lower() == "aws-msk-iam"  # which is offered only over TLS
    transport = "SSL" if config.kafka_tls or ca or cert or msk else "PLAINTEXT"
    return {
        "bootstrap.servers": config.kafka,
        "security.protocol": f"SASL_{transport}" if sasl else transport,
        "ssl.ca.location": ca,
        "ssl.certificate.location": cert,
        "ssl.key.location": key,
        "sasl.mechanism": sasl,
        "sasl.username": config.kafka_user,
        "sasl.password": config.kafka_password,
    }


def nats_settings(config: Config) -> dict[str, Any]:
    """Return what nats-py needs to connect."""
    ca, cert, key = _certificates(config, "nats")
    tls = None
    if config.nats_tls or ca or cert:
        try:
            tls = ssl.create_default_context(cafile=ca)
            if cert:
                tls.load_cert_chain(cert, key)
        except OSError as error:
            raise bad_request(f"nats_ca, nats_cert or nats_key is unusable: {error}") from error
    creds = readable_file(config, "nats_creds")
    # nats-py reads such a file for ever.
    if creds and b"BEGIN NATS USER JWT" not in Path(creds).read_bytes():
        raise bad_request("nats_creds is not a NATS credentials file")
    if config.nats_password and not config.nats_user:
        raise bad_request("nats_password needs nats_user")
    settings = {
        "servers": [url.strip() for url in config.nats.split(",")],
        "tls": tls,
        "user_credentials": creds,
        "token": config.nats_token,
        "user": config.nats_user,
        "password": config.nats_password,
    }
    return {name: value for name, value in settings.items() if value}
