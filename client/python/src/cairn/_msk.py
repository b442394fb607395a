"""Makes the tokens with which Amazon MSK's IAM access control signs a client in."""

import base64
import hashlib
import hmac
import importlib
import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any
from urllib.parse import quote, urlencode

from ._config import Config
from ._errors import CairnError, bad_request
from ._tokens import Token, Tokens

# What AWS's own signers give.
LIFETIME = 900
# The credentials of a role that botocore hands out may have only this long left.
ROLE_LIFETIME = 600
# botocore's names for the sources of a pod's, a task's and a machine's role.
ROLES = ("assume-role-with-web-identity", "container-role", "iam-role")
BROKER = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com(?:\.cn)?\.?(?::\d+)?$")


@dataclass(frozen=True, repr=False)
class Keys:
    access: str
    secret: str
    session: str | None


def tokens(config: Config) -> Tokens:
    where = region(config)
    keys, lifetime = (_role(), ROLE_LIFETIME) if config.kafka_instance_role else (_keys(), LIFETIME)
    return Tokens(lambda: Token(sign(keys(), where, time.time()), time.time() + lifetime))


def region(config: Config) -> str:
    """Trust a broker's name over the variables, which say where this program runs."""
    named = [m[1] for name in config.kafka.lower().split(",") if (m := BROKER.search(name.strip()))]
    variables = [os.environ.get(name) for name in ("AWS_REGION", "AWS_DEFAULT_REGION")]
    found = next(filter(None, [config.kafka_region, *named, *variables]), "")
    if not re.fullmatch(r"[a-z]+(-[a-z]+)+-\d+", found):
        raise bad_request(
            "aws-msk-iam needs the cluster's region, such as us-east-1: "
            "set kafka_region or AWS_REGION"
        )
    return found


def _keys() -> Callable[[], Keys]:
    names = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
    keys = Keys(*(os.environ.get(name, "") for name in names))
    if not keys.access or not keys.secret:
        raise bad_request(
            "aws-msk-iam needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            "or kafka_instance_role"
        )
    return lambda: keys


def _role() -> Callable[[], Keys]:
    try:
        session = importlib.import_module("botocore.session").Session()
    except ImportError as error:
        raise bad_request("kafka_instance_role needs botocore: pip install botocore") from error

    @cache
    def credentials() -> Any:
        chain = session.get_component("credential_provider")
        for name in ROLES:
            if found := chain.get_provider(name).load():
                return found
        raise LookupError("it has none")

    def current() -> Keys:
        try:
            keys = credentials().get_frozen_credentials()
        except Exception as error:  # botocore's have no common base
            text = f"cannot get the credentials of the instance's role: {error}"
            raise CairnError("unavailable", text) from error
        return Keys(keys.access_key, keys.secret_key, keys.token)

    return current


def sign(keys: Keys, region: str, now: float) -> str:
    """Return a URL for kafka-cluster:Connect, presigned with Signature Version 4, in base64.

    Nobody fetches that URL. botocore could sign it, but would put all of it in its debug log.
    """
    algorithm, host = "AWS4-HMAC-SHA256", f"kafka.{region}.amazonaws.com"
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(now))
    scope = f"{stamp[:8]}/{region}/kafka-cluster/aws4_request"
    params = {
        "Action": "kafka-cluster:Connect",
        "X-Amz-Algorithm": algorithm,
        "X-Amz-Credential": f"{keys.access}/{scope}",
        "X-Amz-Date": stamp,
        "X-Amz-Expires": str(LIFETIME),
        "X-Amz-SignedHeaders": "host",
    }
    if keys.session:
        params["X-Amz-Security-Token"] = keys.session
    query = urlencode(sorted(params.items()), quote_via=quote)
    request = "\n".join(["GET", "/", query, f"host:{host}", "", "host", _sha256("")])
    key = f"AWS4{keys.secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    text = "\n".join([algorithm, stamp, scope, _sha256(request)])
    signature = hmac.digest(key, text.encode(), "sha256").hex()
    url = f"https://{host}/?{query}&X-Amz-Signature={signature}&User-Agent=cairn-python"
    return base64.urlsafe_b64encode(url.encode()).decode().rstrip("=")


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
