"""Connects a Kafka producer, signs it in, and says why that failed."""

import logging
import time
from collections import deque
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from . import _msk, _oauth
from ._config import Config, kafka_settings
from ._errors import CairnError, bad_request
from ._tokens import Tokens
from ._types import Status

DENIALS = (
    KafkaError._AUTHENTICATION,
    KafkaError._SSL,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
)
NO_TOPIC = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC)
TOKEN_SOURCES = {"oauthbearer": _oauth.tokens, "aws-msk-iam": _msk.tokens}

# A silent broker is given up on after this share of a write's timeout, and not librdkafka's minute.
# With the default of 30 s, that leaves two tries after an election, which takes Kafka 9 to 15 s.
ATTEMPT_SHARE = 0.2
# Less would cut off healthy brokers, and librdkafka allows no more.
SHORTEST_ATTEMPT, LONGEST_ATTEMPT = 5.0, 300.0
# How long a broker may take to hear of a new topic.
TOPIC_DELAY = 2.0

log = logging.getLogger("cairn.kafka")
log.addHandler(logging.NullHandler())


def _timeouts(timeout: float) -> dict[str, int]:
    attempt = int(1000 * min(max(ATTEMPT_SHARE * timeout, SHORTEST_ATTEMPT), LONGEST_ATTEMPT))
    return {
        "message.timeout.ms": max(1, int(timeout * 1000)),
        "socket.timeout.ms": attempt,
        "socket.connection.setup.timeout.ms": attempt,
        "api.version.request.timeout.ms": attempt,
        # A leader that waits for a frozen follower says so before we hang up on it.
        "request.timeout.ms": attempt - 1000,
        # A leader that is cut off from the controller never says that it has been replaced.
        "topic.metadata.refresh.interval.ms": attempt,
        "reconnect.backoff.max.ms": 1000,
    }


class Connection:
    """A producer for one incarnation of a collection. librdkafka's admin client is one too."""

    def __init__(
        self, settings: dict[str, Any], tokens: Tokens | None, status: Status, kind: Any = Producer
    ) -> None:
        errors: deque[KafkaError] = deque(maxlen=10)

        # It must not hold self: the producer disconnects when the last reference goes.
        def remember(error: KafkaError) -> None:
            errors.append(error)
            if tokens and error.code() == KafkaError._AUTHENTICATION:
                tokens.discard()

        if tokens:
            settings = settings | {"oauth_cb": tokens.for_librdkafka}
        try:
            self.producer = kind({"error_cb": remember} | settings)
        except KafkaException as error:
            raise bad_request(f"Kafka settings: {error.args[0].str()}") from error
        self.errors = errors  # since the last write that succeeded
        self.status = status

    def serves(self, status: Status) -> bool:
        old = self.status
        # An older query worker names no incarnation.
        incarnations = {old.incarnation, status.incarnation} - {""}
        same_shape = (old.topic, old.partitions) == (status.topic, status.partitions)
        return same_shape and len(incarnations) < 2

    def describe(self, wait: float) -> tuple[int, KafkaError | None]:
        """Return the topic's number of partitions, and its error. Raise if no broker answers."""
        self.producer.poll(0)  # older librdkafkas ask for their token only in here
        topic = self.producer.list_topics(self.status.topic, wait).topics[self.status.topic]
        return len(topic.partitions), topic.error

    def cause(self, error: KafkaError) -> KafkaError:
        """Return the denial behind a timeout, if there is one, or else error."""
        denials = [e for e in list(self.errors) if e.code() in DENIALS]
        timed_out = error.code() in (KafkaError._MSG_TIMED_OUT, KafkaError._TIMED_OUT)
        return denials[0] if denials and timed_out else error


class Connector:
    """Makes connections, which share their tokens."""

    def __init__(self, config: Config, timeout: float, message_bytes: int) -> None:
        self.config = config
        self.timeout = timeout
        self.tokens: Tokens | None = None
        self.defaults: dict[str, Any] = {
            "client.id": "cairn-python",
            "enable.idempotence": True,  # implies acks=all, and that retries keep their order
            "allow.auto.create.topics": False,
            "linger.ms": 0,
            "batch.size": 16384,  # a topic's size limit is on batches, so large messages go alone
            "message.max.bytes": message_bytes,
            "logger": log,
            **_timeouts(timeout),
        }

    def require_token(self, deadline: float) -> None:
        if self.tokens:
            self.tokens.require(deadline)

    def failure(self, error: KafkaError, topic: str) -> CairnError:
        if self.tokens and (cause := self.tokens.failure) and not self.tokens.usable():
            return CairnError(cause.code, cause.message)
        text = f"Kafka at {self.config.kafka}: {error.str()}"
        if error.code() in DENIALS:
            return CairnError("denied", f"{text}: check the credentials and TLS settings")
        if error.code() in NO_TOPIC:
            return CairnError(
                "not_found", f"{text}: is {topic!r} on other brokers? Set CAIRN_KAFKA"
            )
        if error.code() == KafkaError._UNKNOWN_PARTITION:
            return CairnError("unavailable", f"{text}: topic {topic!r} was re-created")
        return CairnError("unavailable", f"{text}: start it, or set CAIRN_KAFKA")

    def connect(self, status: Status, deadline: float, kind: Any = Producer) -> Connection:
        """Fail with the cause, where a write would only time out."""
        settings = self.defaults | kafka_settings(self.config)
        if source := TOKEN_SOURCES.get(self.config.kafka_sasl.lower()):
            self.tokens = self.tokens or source(self.config)
            self.tokens.renew_if_due()
            self.tokens.require(deadline)
        connection = Connection(settings, self.tokens, status, kind)
        partitions, problem = self.describe(connection, deadline)
        heard = min(deadline, time.monotonic() + TOPIC_DELAY)
        while partitions < status.partitions and time.monotonic() < heard:
            if problem and problem.code() in DENIALS:
                break
            time.sleep(0.1)
            partitions, problem = self.describe(connection, deadline)
        if problem and problem.code() != KafkaError.LEADER_NOT_AVAILABLE:
            raise self.failure(problem, status.topic)
        if not problem and partitions < status.partitions:
            raise CairnError(
                "unavailable",
                f"topic {status.topic!r} has {partitions} partitions, not "
                f"{status.partitions}: it was re-created. Write again once a query worker knows",
            )
        connection.errors.clear()
        return connection

    def describe(self, connection: Connection, deadline: float) -> tuple[int, KafkaError | None]:
        wait = 0.5
        while True:
            try:
                return connection.describe(min(wait, self.timeout))
            except KafkaException as error:
                connection.producer.poll(0)
                errors = list(connection.errors)
                hopeless = any(e.code() in (KafkaError._ALL_BROKERS_DOWN, *DENIALS) for e in errors)
                if hopeless or time.monotonic() > deadline:
                    causes = [e for e in errors if e.code() in DENIALS] or errors or error.args
                    raise self.failure(causes[0], connection.status.topic) from error
                wait = min(2 * wait, 4)
