"""Fixtures for tests that need a real broker."""

import uuid
from collections.abc import Iterator

import pytest

from tests.broker import (
    QUICK_TO_NOTICE,
    VARIABLE,
    Broker,
    LocalBroker,
    LocalCluster,
    NoBrokerError,
    any_broker,
)
from tests.raw_kafka import CLIENT_VARIABLE, CLIENTS


@pytest.fixture(scope="session")
def kafka() -> Iterator[Broker]:
    """One broker for the whole run. Tests share it, so they name their topics and groups with `unique`."""
    try:
        with any_broker() as broker:
            yield broker
    except NoBrokerError as error:
        pytest.skip(f"no Kafka: {VARIABLE} is not set, no Docker engine answers, and {error}")


@pytest.fixture(scope="module")
def own_kafka(tmp_path_factory: pytest.TempPathFactory) -> Iterator[LocalBroker]:
    """A broker that a test may kill."""
    try:
        with LocalBroker(tmp_path_factory.mktemp("kafka"), settings=QUICK_TO_NOTICE) as broker:
            yield broker
    except NoBrokerError as error:
        pytest.skip(f"no Kafka to restart: {error}")


@pytest.fixture(scope="module")
def _three_brokers(tmp_path_factory: pytest.TempPathFactory) -> Iterator[LocalCluster]:
    try:
        with LocalCluster(tmp_path_factory.mktemp("cluster"), QUICK_TO_NOTICE) as cluster:
            yield cluster
    except NoBrokerError as error:
        pytest.skip(f"no Kafka to restart: {error}")


@pytest.fixture
def three_brokers(_three_brokers: LocalCluster) -> LocalCluster:
    """All are up when a test starts, and it may leave them down."""
    _three_brokers.start()
    return _three_brokers


@pytest.fixture(params=CLIENTS)
def client(request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> str:
    """Runs a test on each Kafka client, which `cluster_at` then gives. The brokers are shared."""
    monkeypatch.setenv(CLIENT_VARIABLE, request.param)
    return request.param


@pytest.fixture
def unique() -> str:
    return f"test-{uuid.uuid4().hex[:12]}"
