"""Translates kafka-python's errors into `ClusterError` and `InputError`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from kafka import errors

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients.base import ClusterError, OutOfRangeError


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except errors.AuthorizationError as error:
        raise InputError(f"this Kafka user lacks a right that is needed: {error}") from error
    except errors.OffsetOutOfRangeError as error:
        raise OutOfRangeError({p.partition: offset for p, offset in error.args[0].items()}) from error
    except errors.KafkaError as error:
        raise ClusterError(f"Kafka failed a request: {error}") from error
    except (LookupError, AttributeError, RuntimeError, AssertionError) as error:
        # The client trips over a leader or a broker that vanishes between two of its own steps.
        raise ClusterError(f"the Kafka client failed: {error!r}") from error


@contextmanager
def connection_errors_captured() -> Iterator[list[str]]:
    """Collect the client's errors instead of showing them: it logs why it cannot connect, on every try."""
    causes: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and isinstance(record.args, tuple):
            causes.extend(str(part) for part in record.args if isinstance(part, Exception))
        return record.levelno < logging.WARNING

    loggers = [logging.getLogger(f"kafka.net.{name}") for name in ("manager", "connection", "transport")]
    # The manager is the one that knows the cause, and the application may have silenced it.
    loggers[0].setLevel(logging.ERROR)
    for logger in loggers:
        logger.addFilter(collect)
    try:
        yield causes
    finally:
        loggers[0].setLevel(logging.NOTSET)
        for logger in loggers:
            logger.removeFilter(collect)
