"""Translates librdkafka's errors into `ClusterError` and `InputError`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import KafkaError, KafkaException

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients.base import ClusterError, TooLargeError


def translate_error(error: KafkaError, topic: str = "") -> Exception:
    """A transaction's error names the `topic` only in its text."""
    if not topic and (named := re.search(r"(\S+) \[\d+]", error.str())):
        topic = named[1]
    if error.code() in (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE):
        return TooLargeError(topic)
    text = f"{error.str()} ({topic})" if topic not in error.str() else error.str()
    if error.name().endswith("AUTHORIZATION_FAILED"):
        return InputError(f"this Kafka user lacks a right that is needed: {text}")
    return ClusterError(f"Kafka failed a request: {text}")


@contextmanager
def translated(topic: str = "") -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise translate_error(error.args[0], topic) from None
    except SystemError as error:  # A fatal error, raised from one callback while the client calls the next.
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise ClusterError(f"the Kafka client failed: {cause}") from None
    except BufferError:
        raise InputError("librdkafka's queue is full: raise its queue.buffering.max settings") from None
