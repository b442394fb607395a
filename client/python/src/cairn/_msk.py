"""Signs in to Amazon MSK with AWS's own signer. It needs the extra `aws`."""

import logging
import os
import re
import time
from functools import cache
from typing import Any

from ._config import Config
from ._errors import CairnError, bad_request

try:
    from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    from botocore.credentials import CredentialProvider, EnvProvider
    from botocore.session import Session
except ModuleNotFoundError as error:
    raise bad_request(
        "aws-msk-iam needs the extra `aws`: pip install aws-msk-iam-sasl-signer-python"
    ) from error

# A token is only as good as its keys, which a role rotates. Signing is local and cheap, so
# librdkafka is told to ask again within this many seconds.
LEASE = 5.0
# botocore's names for the sources of a pod's, a task's and a machine's role.
ROLES = ("assume-role-with-web-identity", "container-role", "iam-role")
BROKER = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com(?:\.cn)?\.?(?::\d+)?$")

log = logging.getLogger("cairn.kafka")
# botocore's debug log shows the request that it signs, from which a token can be put together.
logging.getLogger("botocore.auth").setLevel(logging.INFO)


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


@cache
def _role() -> Any:
    """Return the credentials of this process's role, which renew themselves."""
    chain = Session().get_component("credential_provider")
    for name in ROLES:
        if found := chain.get_provider(name).load():
            return found
    raise LookupError("it has none")


class Signer(CredentialProvider):  # type: ignore[misc]  # botocore has no types
    """Takes the place of AWS's default chain, which reads profiles and asks for a role unbidden."""

    def __init__(self, config: Config) -> None:
        self.region, self.from_role = region(config), config.kafka_instance_role
        self.token = self.sign()

    def load(self) -> Any:
        try:
            return (_role() if self.from_role else EnvProvider().load()).get_frozen_credentials()
        except Exception as error:  # botocore's have no common base
            if self.from_role:
                text = f"cannot get the credentials of the instance's role: {error}"
                raise CairnError("unavailable", text) from error
            raise bad_request(
                "aws-msk-iam needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
                "or kafka_instance_role"
            ) from error

    def sign(self) -> str:
        generate = MSKAuthTokenProvider.generate_auth_token_from_credentials_provider
        return str(generate(self.region, self)[0])

    def oauth_cb(self, _config: str | None) -> tuple[str, float]:
        try:
            self.token = self.sign()
        except CairnError as error:
            log.warning("cannot renew the Kafka token, and using the old one: %s", error)
        return self.token, time.time() + LEASE
