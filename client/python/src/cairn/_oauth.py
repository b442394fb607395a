"""Sets up librdkafka's OIDC client, which gets and renews the tokens, and explains its failures."""

import re
from typing import Any
from urllib.parse import quote_plus

from ._config import Config, readable_file
from ._errors import CairnError, bad_request

# How librdkafka starts an error about getting a token. The rest may be the token server's reply.
NO_TOKEN = "Failed to acquire SASL OAUTHBEARER token: "
# Some servers repeat the request in a reply, secret included. So only these are quoted: the error
# codes of RFC 6749, and librdkafka's own complaints.
ERROR_CODE = re.compile(r"invalid_(request|client|grant|scope)|unauthorized_client|access_denied")
COMPLAINT = re.compile("Expected (JSON|token)|Failed to (decode|parse)|Response is not|Must supply")


def settings(config: Config) -> dict[str, Any]:
    server_name(config)  # which checks the URL
    ca = readable_file(config, "kafka_oauth_ca")
    oidc = {
        "method": "oidc",
        "token.endpoint.url": config.kafka_oauth_url,
        # RFC 6749 wants these three encoded as in a form, and librdkafka sends them as they are.
        "client.id": quote_plus(config.kafka_oauth_client_id),
        "client.secret": quote_plus(config.kafka_oauth_client_secret),
        "scope": quote_plus(config.kafka_oauth_scope),
        "extensions": _extensions(config.kafka_oauth_extensions),
    }
    return {f"sasl.oauthbearer.{k}": value for k, value in oidc.items()} | {"https.ca.location": ca}


def _extensions(setting: Any) -> str:
    if isinstance(setting, str):
        pairs = (pair.partition("=") for pair in setting.split(",") if pair.strip())
        setting = {key.strip(): value.strip() for key, _, value in pairs}
    for key, value in setting.items():
        if key == "auth" or not (re.fullmatch("[A-Za-z]+", key) and re.fullmatch("[ -~]+", value)):
            raise bad_request(
                'kafka_oauth_extensions are key=value, with a key of letters other than "auth", '
                "and a value of printable ASCII"
            )
    return ",".join(re.sub(r"([\\,])", r"\\\1", f"{k}={value}") for k, value in setting.items())


def server_name(config: Config) -> str:
    """Name the token server without its URL's query, which may hold a key."""
    if url := re.fullmatch(r"(https?://[^\s@/?#]+(/[^\s?#]*)?)([?#]\S*)?", config.kafka_oauth_url):
        return f"the token server at {url[1]}"
    raise bad_request("kafka_oauth_url must look like https://host/path, with no user or password")


def failure(config: Config, reason: str, status: int | None) -> CairnError:
    """Explain what followed NO_TOKEN. `status` is the HTTP status, or -1 if there was no reply."""
    server = server_name(config)
    if COMPLAINT.match(reason):
        advice = "check kafka_oauth_url, and that it issues JWTs with `sub` and `exp`"
        return bad_request(f"{server} sent no usable token ({reason}): {advice}")
    if status == -1 and re.search("certificate|trust anchor", reason):
        return CairnError("denied", f"{server} is not trusted: {reason}: check kafka_oauth_ca")
    if status == -1:
        return CairnError("unavailable", f"cannot reach {server}: {reason}")
    code = ERROR_CODE.search(reason)
    answer = f"HTTP {status or 'error'}" + (f", {code[0]}" if code else "")
    if status in (400, 401, 403) or code:
        advice = "check the client id, secret and scope"
        return CairnError("denied", f"{server} refused the client ({answer}): {advice}")
    if status is None or status >= 500 or status in (408, 429):
        return CairnError("unavailable", f"{server} is unavailable ({answer})")
    return bad_request(f"{server} sent no token ({answer}): check kafka_oauth_url")
