"""Keeps a token for SASL OAUTHBEARER fresh, wherever it comes from."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ._errors import CairnError

# A token is renewed after this much of its life. The rest rides out a token server that is down.
RENEWAL_SHARE = 0.75
# After a failure, so that retries do not flood the token server.
RENEWAL_PAUSE = 1.0
# librdkafka asks for the token this often, so that it drops a revoked one within a write's timeout.
LONGEST_LEASE = 5.0

log = logging.getLogger("cairn.kafka")


@dataclass(frozen=True)
class Token:
    value: str = field(repr=False)
    expires: float  # as time.time() counts, which goes on while a machine is suspended


class Tokens:
    """The current token. `fetch` gets a new one, or raises CairnError."""

    def __init__(
        self, fetch: Callable[[], Token], extensions: Mapping[str, str] | None = None
    ) -> None:
        self.fetch = fetch
        self.extensions = dict(extensions or {})
        self.lock = threading.Lock()
        self.token = Token("none", 0)
        self.asked = self.due = 0.0
        self.failure: CairnError | None = None

    def usable(self) -> bool:
        return time.time() < self.token.expires

    def renew_if_due(self) -> None:
        with self.lock:
            if time.time() < self.due:
                return
            self.asked = time.time()
            try:
                self.token, self.failure = self.fetch(), None
                self.due = self.asked + RENEWAL_SHARE * (self.token.expires - self.asked)
            except CairnError as error:
                if self.usable() and not self.failure:
                    log.warning("cannot renew the Kafka token, and using the old one: %s", error)
                self.failure, self.due = error, time.time() + RENEWAL_PAUSE

    def require(self, deadline: float) -> None:
        """Return once there is a token. A source that has given one before is waited for."""
        while not self.usable():
            self.renew_if_due()
            if (failure := self.failure) and not self.usable():
                passing = failure.code == "unavailable" and self.token.expires > 0
                if not passing or time.monotonic() + RENEWAL_PAUSE > deadline:
                    raise CairnError(failure.code, failure.message)
                time.sleep(RENEWAL_PAUSE)

    def discard(self) -> None:
        """Have the token replaced, as a broker refused it."""
        self.due = min(self.due, self.asked + RENEWAL_PAUSE)

    def for_librdkafka(self, _config: str | None) -> tuple[str, float, str, dict[str, str]]:
        """Serve as oauth_cb.

        librdkafka asks again only as the expiry that it was told draws near, or 10 seconds after a
        failure. So it is told when we want to be asked, and is given even a token that has expired.
        """
        self.renew_if_due()
        now = time.time()
        again = min(max(self.due, now + RENEWAL_PAUSE), now + LONGEST_LEASE)
        return self.token.value, again, "", self.extensions
