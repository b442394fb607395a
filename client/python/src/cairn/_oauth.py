"""Gets tokens by OAuth's client credentials grant (RFC 6749, section 4.4)."""

import base64
import http.client
import json
import re
import ssl
import time
import urllib.error
import urllib.request
from contextlib import suppress
from typing import Any
from urllib.parse import quote_plus, urlencode, urlsplit

from ._config import Config, readable_file
from ._errors import CairnError, bad_request
from ._tokens import Token, Tokens

# Of one request. A server that hangs must leave time for a second within a write's 30 seconds.
TIMEOUT = 8.0
MAX_REPLY = 1 << 20
# For a token that comes with none. Few servers issue shorter ones.
ASSUMED_LIFETIME = 300.0
# Nothing else in a reply is ever quoted, since some servers repeat the request, secret included.
ERRORS = (
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "invalid_scope",
    "unauthorized_client",
    "unsupported_grant_type",
    "access_denied",
)


def tokens(config: Config) -> Tokens:
    return Tokens(TokenServer(config).token, _extensions(config.kafka_oauth_extensions))


def _extensions(setting: Any) -> dict[str, str]:
    if isinstance(setting, str):
        pairs = (pair.partition("=") for pair in setting.split(",") if pair.strip())
        setting = {key.strip(): value.strip() for key, _, value in pairs}
    for key, value in setting.items():
        if key == "auth" or not (re.fullmatch("[A-Za-z]+", key) and re.fullmatch("[ -~]+", value)):
            raise bad_request(
                'kafka_oauth_extensions are key=value, with a key of letters other than "auth", '
                "and a value of printable ASCII"
            )
    return dict(setting)


def _name(url: str) -> str:
    """Return the URL as errors may show it."""
    with suppress(ValueError):
        parts = urlsplit(url)
        plain = re.fullmatch("[!-~]+", url) and "@" not in parts.netloc
        if plain and parts.scheme in ("https", "http") and parts.hostname and parts.port != 0:
            return f"{parts.scheme}://{parts.netloc}{parts.path}"
    raise bad_request("kafka_oauth_url must look like https://host/path, with no user or password")


def _object(text: bytes) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(value := json.loads(text), dict):
            return value
    return {}


def _lifetime(reply: dict[str, Any], asked: float) -> float:
    """Prefer expires_in, which holds even if our clock is wrong, to the claim in a JWT."""
    with suppress(KeyError, TypeError, ValueError):
        if (seconds := float(reply["expires_in"])) > 0:
            return seconds
    with suppress(LookupError, TypeError, ValueError):
        claims = _object(base64.urlsafe_b64decode(reply["access_token"].split(".")[1] + "=="))
        if (seconds := float(claims["exp"]) - asked) > 0:
            return seconds
    return ASSUMED_LIFETIME


class _EveryStatus(urllib.request.HTTPErrorProcessor):
    """Hands back each reply as it is. A redirect would take the secret to another server."""

    def http_response(self, request: Any, response: Any) -> Any:
        return response

    https_response = http_response


class TokenServer:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.name = f"the token server at {_name(config.kafka_oauth_url)}"
        try:
            trust = ssl.create_default_context(cafile=readable_file(config, "kafka_oauth_ca"))
        except OSError as error:
            raise bad_request(f"kafka_oauth_ca is unusable: {error}") from error
        https = urllib.request.HTTPSHandler(context=trust)
        self.opener = urllib.request.build_opener(https, _EveryStatus)

    def token(self) -> Token:
        asked = time.time()
        status, reply = self.ask(secret_in_header=True)
        if status in (400, 401):
            # A client may be registered to send its secret in the form, and not in a header.
            status, reply = self.ask(secret_in_header=False)
        value, code = reply.get("access_token"), reply.get("error")
        if status == 200 and isinstance(value, str) and re.fullmatch("[!-~]+", value):
            return Token(value, asked + _lifetime(reply, asked))
        answer = f"HTTP {status}, {code}" if code in ERRORS else f"HTTP {status}"
        if status >= 500 or status in (408, 429):
            raise CairnError("unavailable", f"{self.name} is unavailable ({answer})")
        if status in (400, 401, 403):
            advice = "check the client id, secret and scope"
            raise CairnError("denied", f"{self.name} refused the client ({answer}): {advice}")
        raise bad_request(f"{self.name} sent no token ({answer}): check kafka_oauth_url")

    def ask(self, *, secret_in_header: bool) -> tuple[int, dict[str, Any]]:
        config = self.config
        id, secret = config.kafka_oauth_client_id, config.kafka_oauth_client_secret
        form, headers = {"grant_type": "client_credentials"}, {"Accept": "application/json"}
        if config.kafka_oauth_scope:
            form["scope"] = config.kafka_oauth_scope
        if secret_in_header:
            login = f"{quote_plus(id)}:{quote_plus(secret)}"
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        else:
            form |= {"client_id": id, "client_secret": secret}
        request = urllib.request.Request(config.kafka_oauth_url, urlencode(form).encode(), headers)
        try:
            with self.opener.open(request, timeout=TIMEOUT) as response:
                body = response.read(MAX_REPLY)
                if response.length and len(body) < MAX_REPLY:
                    raise http.client.IncompleteRead(b"")
                return response.status, _object(body)
        except (OSError, http.client.HTTPException) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            if isinstance(cause, ssl.SSLCertVerificationError):
                text = f"{self.name} is not trusted: {cause.verify_message}: check kafka_oauth_ca"
                raise CairnError("denied", text) from None
            raise CairnError("unavailable", f"cannot reach {self.name}: {cause}") from None
