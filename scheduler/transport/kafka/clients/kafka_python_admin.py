"""Describes brokers, topics and groups, and creates and deletes topics."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import wraps
from typing import Concatenate, ParamSpec, TypeAlias, TypeVar

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients.base import REQUEST_TIMEOUT, Refusal, Topic
from scheduler.transport.kafka.clients.kafka_python_errors import translated
from scheduler.transport.kafka.clients.kafka_python_internals import listed_brokers

T = TypeVar("T")
P = ParamSpec("P")
_Method: TypeAlias = Callable[Concatenate["Admin", P], T]

_CONFIG_ERRORS = (errors.InvalidConfigurationError, errors.PolicyViolationError, errors.InvalidRequestError)


def _retried(method: _Method[P, T]) -> _Method[P, T]:
    """Retry on a new client: one picks any listed broker, dead or not, and may stick to it."""

    @wraps(method)
    @translated()
    def retrying(admin: "Admin", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        deadline = time.monotonic() + REQUEST_TIMEOUT
        while True:
            try:
                return method(admin, *arguments, **keywords)
            except (errors.RetriableError, errors.UnknownBrokerIdError):
                if time.monotonic() > deadline:
                    raise
            time.sleep(0.1)
            admin.reconnect()

    return retrying


class Admin:
    """Each call is retried for up to `REQUEST_TIMEOUT` seconds, so it survives the loss of a broker."""

    def __init__(self, connect: Callable[[], KafkaAdminClient]) -> None:
        self._connect, self._client = connect, connect()

    def brokers(self) -> list[int]:
        return listed_brokers(self._client)

    def broker_configs(self, broker: int) -> Mapping[str, str]:
        """Empty if we are not authorised to describe them."""
        with suppress(errors.KafkaError):
            return self._configs("broker", str(broker))
        return {}

    @_retried
    def topic(self, name: str) -> Topic | None:
        (found,) = self._client.describe_topics([name])
        error, partitions = errors.for_code(found["error_code"]), found["partitions"]
        if error is errors.UnknownTopicOrPartitionError:
            return None
        if error is errors.TopicAuthorizationFailedError:
            raise InputError(f"this Kafka user may not use the topic {name}: grant it, or name another topic")
        if error is not errors.NoError:
            raise error(name)
        return Topic(name, len(partitions), len(partitions[0]["replica_nodes"]), self._configs("topic", name))

    @_retried
    def create_topic(self, topic: Topic) -> Refusal | None:
        """Returns None once the topic exists. 0 partitions asks for the cluster's default."""
        name, partitions, replicas, configs = topic
        wanted = {"num_partitions": partitions or -1, "replication_factor": replicas, "configs": configs}
        (answer,) = self._client.create_topics({name: wanted}, raise_errors=False)["topics"]
        error = errors.for_code(answer["error_code"])
        if issubclass(error, errors.RetriableError):
            raise error(name)
        if error not in (errors.NoError, errors.TopicAlreadyExistsError):
            return Refusal(str(answer["error_message"] or error.__name__), error in _CONFIG_ERRORS)
        self._client.wait_for_topics([name], REQUEST_TIMEOUT * 1000)
        return None

    @_retried
    def delete_topic(self, name: str) -> None:
        """Returns once the topic is gone. A topic that does not exist is no error."""
        with suppress(errors.UnknownTopicOrPartitionError):
            self._client.delete_topics([name], REQUEST_TIMEOUT * 1000)
        # The controller answers before the brokers know of the deletion.
        deadline = time.monotonic() + REQUEST_TIMEOUT
        while name in self._client.list_topics():
            if time.monotonic() > deadline:
                raise errors.KafkaTimeoutError(f"the topic {name} was deleted and is still there")
            time.sleep(0.05)

    @_retried
    def members(self, group: str) -> int:
        """How many processes are in this consumer group. A dead one counts until its session times out."""
        found = self._client.describe_groups([group])[group]
        refusal = found["error"]
        if not refusal or errors.GroupIdNotFoundError.__name__ in refusal:
            return len(found["members"])
        if errors.GroupAuthorizationFailedError.__name__ in refusal:
            raise errors.GroupAuthorizationFailedError(group)
        raise errors.CoordinatorNotAvailableError(refusal)

    def reconnect(self) -> None:
        old, self._client = self._client, self._connect()
        old.close()

    def close(self) -> None:
        self._client.close()

    def _configs(self, kind: str, name: str) -> dict[str, str]:
        found = self._client.describe_configs([ConfigResource(kind, name)], config_filter="all")[kind][name]
        return {key: config["value"] for key, config in found.items()}
