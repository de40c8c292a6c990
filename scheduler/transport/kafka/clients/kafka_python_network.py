"""kafka-python's connections, patched where the loss of a broker would leave a client stuck."""

import random
import time
from collections.abc import Mapping
from typing import Any

from kafka import KafkaAdminClient, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

#: Seconds that a `RequestClient` waits for an answer.
_RESPONSE_SECONDS = 2.0


class _Connections(KafkaConnectionManager):  # type: ignore[misc]
    def least_loaded_node(self) -> Any:
        """The client forgets a broker that was down, and would never find it if the others died in turn."""
        if (node := super().least_loaded_node()) is not None:
            return node
        given = [broker.node_id for broker in self.cluster.bootstrap_brokers()]
        return random.choice([node for node in given if not self.connection_delay(node)] or [None])


class Network(KafkaNetClient):  # type: ignore[misc]
    """The network layer that each kafka-python client is given, as its `kafka_client` setting."""

    def __init__(self, **settings: Any) -> None:
        selector = NetworkSelector(**settings)
        super().__init__(selector, _Connections(selector, **settings))

    def await_ready(self, node_id: Any, timeout_ms: float = 30_000) -> bool:
        """If this raises for a dead coordinator, the producer drops its request and waits for it for ever."""
        try:
            return bool(super().await_ready(node_id, timeout_ms))
        except (errors.KafkaConnectionError, errors.UnknownBrokerIdError):
            time.sleep(0.05)  # The producer asks again at once.
            return False


class RequestClient(Network):
    """Sends raw protocol requests, without retries. It has no thread, and does I/O only inside `ask`."""

    DEFAULT_CONFIG = KafkaAdminClient.DEFAULT_CONFIG

    def __init__(self, bootstrap_timeout_ms: int, **settings: Any) -> None:
        super().__init__(**settings)
        #: By node, the last request. Until that is answered or has failed, the node is sent no other.
        self._in_flight: dict[Any, Any] = {}
        try:
            self.check_version(timeout_ms=bootstrap_timeout_ms)
        except BaseException:
            self.close()
            raise

    def ask(self, requests: Mapping[Any, Any]) -> dict[Any, Any]:
        """By node, the answers that came in time."""
        self.poll(0)  # To notice what has been closed or answered since the last call.
        futures = {}
        for node, request in requests.items():
            if node not in self._in_flight or self._in_flight[node].is_done:
                try:
                    futures[node] = self._in_flight[node] = self.send(node, request)
                except errors.UnknownBrokerIdError:
                    self.cluster.request_update()
        deadline = time.monotonic() + _RESPONSE_SECONDS
        for future in futures.values():
            self.poll(1000 * max(deadline - time.monotonic(), 0), future)
        return {node: future.value for node, future in futures.items() if future.succeeded()}
