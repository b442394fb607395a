"""Connects a Kafka producer, signs it in, and says why that failed."""

import logging
import re
import time
from collections import deque
from contextlib import suppress
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from . import _oauth, _retry
from ._config import Config, kafka_settings
from ._errors import CairnError, bad_request
from ._types import Status

DENIALS = (
    KafkaError._AUTHENTICATION,
    KafkaError._SSL,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
)
HOPELESS = (KafkaError._ALL_BROKERS_DOWN, *DENIALS)
NO_TOPIC = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC)
# These say only that a call was given up. A denial may be what held it up.
GIVEN_UP = (KafkaError._MSG_TIMED_OUT, KafkaError._TIMED_OUT, KafkaError._PURGE_QUEUE)

# Under the limit of a broker with default settings, with room for Kafka's framing.
MESSAGE_BYTES = 1_000_000
# A silent broker is given up on after this share of a write's timeout, and not librdkafka's minute.
# With the default of 30 s, that leaves two tries after an election, which takes Kafka 9 to 15 s.
ATTEMPT_SHARE = 0.2
# Less would cut off healthy brokers, and librdkafka allows no more.
SHORTEST_ATTEMPT, LONGEST_ATTEMPT = 5.0, 300.0
# How long a broker may take to hear of a new topic.
TOPIC_DELAY = 2.0

log = logging.getLogger("cairn.kafka")
log.addHandler(logging.NullHandler())


def _settings(config: Config, timeout: float) -> dict[str, Any]:
    attempt = int(1000 * min(max(ATTEMPT_SHARE * timeout, SHORTEST_ATTEMPT), LONGEST_ATTEMPT))
    settings = kafka_settings(config) | {
        "client.id": "cairn-python",
        "enable.idempotence": True,  # implies acks=all, and that retries keep their order
        "allow.auto.create.topics": False,
        "linger.ms": 0,
        "batch.size": 16384,  # a topic's size limit is on batches, so large messages go alone
        "message.max.bytes": 2 * MESSAGE_BYTES,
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
    if config.kafka_sasl.lower() == "oauthbearer":
        settings |= _oauth.settings(config)
    elif config.kafka_sasl.lower() == "aws-msk-iam":
        from ._msk import Signer  # it needs an extra

        settings["oauth_cb"] = Signer(config).oauth_cb
    given = {name: value for name, value in settings.items() if value not in (None, "")}
    return given | dict(config.kafka_options)


class _Listener:
    """Takes librdkafka's log and errors, and keeps a token server's replies out of both.

    It must not refer to the producer, which disconnects when the last reference to it goes.
    """

    def __init__(self, config: Config) -> None:
        self.config = config
        self.errors: deque[KafkaError] = deque(maxlen=10)  # since the last write that succeeded
        self.no_token: CairnError | None = None
        self.http_status: int | None = None

    def log(self, level: int, format: str, facility: str, name: str, text: str) -> None:
        if facility != "OIDC":
            log.log(level, format, facility, name, text)
        else:
            # Only this line has the status, at its end unless it was cut. The error comes next.
            status = re.search(r" \((-1|\d{3})\)$", text)
            self.http_status = int(status[1]) if status else None

    def on_error(self, error: KafkaError) -> None:
        _, failed, reason = error.str().partition(_oauth.NO_TOKEN)
        if failed:
            self.no_token = _oauth.failure(self.config, reason, self.http_status)
            log.warning("cannot get a new Kafka token: %s", self.no_token)
        else:
            self.errors.append(error)

    def denial(self) -> KafkaError | None:
        return next((error for error in list(self.errors) if error.code() in DENIALS), None)


class Connection:
    """A producer for one incarnation of a collection. librdkafka's admin client is one too."""

    def __init__(self, config: Config, timeout: float, status: Status, kind: Any) -> None:
        self.config, self.status = config, status
        self.partitions = status.partitions  # the topic's, which may have gained more
        self.listener = _Listener(config)
        callbacks = {"error_cb": self.listener.on_error, "logger": self.listener}
        try:
            self.producer = kind(callbacks | _settings(config, timeout))
        except KafkaException as error:
            raise bad_request(f"Kafka settings: {error.args[0].str()}") from error

    def suits(self, status: Status) -> bool:
        same = self.status.incarnation == status.incarnation
        return same and len(status.offsets) <= self.partitions

    def poll(self, wait: float) -> None:
        with suppress(UnicodeDecodeError):  # from a report that quotes a reply which is not UTF-8
            self.producer.poll(wait)

    def token_refused(self) -> bool:
        """Report whether a broker refused an OAuth token, which librdkafka would go on offering."""
        denial = self.listener.denial() if self.config.kafka_oauth_url else None
        return denial is not None and denial.code() == KafkaError._AUTHENTICATION

    def await_topic(self, deadline: float, patient: bool) -> None:
        """Learn the topic's number of partitions, or fail with the cause. A write would time out.

        A `patient` caller waits for a token unless the token server refuses it.
        """
        wanted, pauses = self.status.partitions, _retry.pauses(deadline)
        partitions, problem = self.describe(deadline, patient)
        heard = min(deadline, time.monotonic() + TOPIC_DELAY)
        while partitions < wanted and time.monotonic() < heard:
            if problem and problem.code() in DENIALS:
                break
            time.sleep(next(pauses))
            partitions, problem = self.describe(deadline, patient)
        if problem and problem.code() != KafkaError.LEADER_NOT_AVAILABLE:
            raise self.failure(problem)
        if not problem and partitions < wanted:
            raise CairnError(
                "unavailable",
                f"topic {self.status.topic!r} has {partitions} partitions, not {wanted}: "
                "it was re-created. Write again once a query worker knows",
            )
        self.listener.errors.clear()
        self.partitions = max(partitions, wanted)

    def describe(self, deadline: float, patient: bool) -> tuple[int, KafkaError | None]:
        """Return the topic's number of partitions, and its error. Raise if no broker answers."""
        wait = 0.5  # short at first, since a refusal is heard only after it
        while True:
            try:
                self.poll(0)  # some librdkafkas call oauth_cb only in here
                (topic,) = self.producer.list_topics(self.status.topic, wait).topics.values()
                return len(topic.partitions), topic.error
            except KafkaException as failed:
                self.poll(0)
                errors, no_token = list(self.listener.errors), self.listener.no_token
                late = time.monotonic() > deadline
                if no_token and (late or not patient or no_token.code == "denied"):
                    raise no_token from None
                if late and not errors and self.config.kafka_oauth_url:
                    # librdkafka reports nothing while it tries a token server again.
                    silent = f"Kafka or {_oauth.server_name(self.config)}"
                    raise CairnError("unavailable", f"{silent} does not answer") from failed
                if late or any(error.code() in HOPELESS for error in errors):
                    cause = self.listener.denial() or (errors or failed.args)[0]
                    raise self.failure(cause) from failed
                wait = min(2 * wait, 4)

    def failure(self, error: KafkaError) -> CairnError:
        if error.code() in GIVEN_UP:
            error = self.listener.denial() or error
        text, topic = f"Kafka at {self.config.kafka}: {error.str()}", self.status.topic
        if error.code() in DENIALS:
            return CairnError("denied", f"{text}: check the credentials and TLS settings")
        if error.code() in NO_TOPIC:
            advice = f"is {topic!r} on other brokers? Set CAIRN_KAFKA"
            return CairnError("not_found", f"{text}: {advice}")
        if error.code() == KafkaError._UNKNOWN_PARTITION:
            return CairnError("unavailable", f"{text}: topic {topic!r} was re-created")
        return CairnError("unavailable", f"{text}: start it, or set CAIRN_KAFKA")
