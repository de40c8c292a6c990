"""Single requests in Kafka's protocol. The library's own clients retry, and would hide what we ask about."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Literal

from kafka import errors
from kafka.protocol.admin import DescribeProducersRequest, DescribeTransactionsRequest
from kafka.protocol.consumer import ListOffsetsRequest, OffsetForLeaderEpochRequest
from kafka.protocol.metadata import CoordinatorType, FindCoordinatorRequest, MetadataRequest
from kafka.protocol.producer import AddPartitionsToTxnRequest, EndTxnRequest, InitProducerIdRequest

from scheduler.transport.kafka.clients.base import (
    ClusterError,
    TopicMetadata,
    TopicPartition,
    Transaction,
    UnreachableError,
)
from scheduler.transport.kafka.clients.kafka_python_errors import translated
from scheduler.transport.kafka.clients.kafka_python_network import RequestClient

_STATES: dict[str, Literal["empty", "open", "committed", "aborted"]] = {
    "Empty": "empty",
    "Ongoing": "open",
    "CompleteCommit": "committed",
    "CompleteAbort": "aborted",
}
#: Seconds between two searches for a leader that is missing.
_METADATA_RETRY_SECONDS = 0.1
#: How many epochs a producer id has.
_EPOCHS = 32_767


class Probe:
    """It has connections of its own, so that no request queues behind a fetch. For one thread.

    Nothing is tried twice, and no answer is waited for longer than a second or two. A partition that
    cannot answer just now is left out of the result. A coordinator that cannot raises `ClusterError`.
    """

    def __init__(self, client: RequestClient) -> None:
        self._client, self.close = client, client.close
        #: By partition, its leader and the leader's epoch, until that fails to answer.
        self._leaders: dict[TopicPartition, tuple[int, int]] = {}
        self._next_metadata_retry = 0.0
        self._coordinators: dict[str, str] = {}
        self._unreadable: set[str] = set()
        self._last_answered: object = None
        try:
            #: False for brokers before Kafka 3.0. The methods on transactions must not be called then.
            self.describes_transactions = client.api_version(DescribeTransactionsRequest, max_version=0) == 0
        except errors.IncompatibleBrokerVersion:
            self.describes_transactions = False

    @translated()
    def metadata(self, topics: Iterable[str]) -> dict[str, TopicMetadata]:
        """The metadata of those topics that exist. Raises `UnreachableError` if no broker answers."""
        wanted = [MetadataRequest.MetadataRequestTopic(name=topic) for topic in topics]
        answer = self._ask_any(lambda: MetadataRequest(topics=wanted, allow_auto_topic_creation=False))
        self._client.cluster.update_metadata(answer)
        metadata = {}
        for topic in answer.topics:
            if errors.for_code(topic.error_code) is errors.UnknownTopicOrPartitionError:
                continue
            _check_code(topic.error_code, topic.name)
            leaderless = []
            for found in topic.partitions:
                tp = TopicPartition(topic.name, found.partition_index)
                if found.leader_id < 0:
                    leaderless.append(tp.partition)
                    self._leaders.pop(tp, None)
                else:
                    self._leaders[tp] = found.leader_id, found.leader_epoch
            topic_id = str(topic.topic_id or "")
            metadata[topic.name] = TopicMetadata(topic_id, len(topic.partitions), sorted(leaderless))
        return metadata

    @translated()
    def offsets(
        self, wanted: Iterable[TopicPartition], which: Literal["start", "stable", "end"]
    ) -> dict[TopicPartition, int]:
        """The last stable offset is where the oldest open transaction starts, or else the end."""
        found = self._list_offsets(wanted, -2 if which == "start" else -1, which == "stable")
        return {tp: offset for tp, offset in found.items() if offset >= 0}

    @translated()
    def offsets_at(self, wanted: Iterable[TopicPartition], time: int) -> dict[TopicPartition, int]:
        """The first offset whose timestamp is `time` microseconds or later, or -1 if there is none."""
        return self._list_offsets(wanted, max(time // 1000, 0), False)

    def _list_offsets(
        self, wanted: Iterable[TopicPartition], when: int, stable: bool
    ) -> dict[TopicPartition, int]:
        kind = ListOffsetsRequest.ListOffsetsTopic.ListOffsetsPartition
        answers = self._ask_leaders(
            wanted,
            lambda at, epoch: kind(partition_index=at.partition, current_leader_epoch=epoch, timestamp=when),
            lambda topics: ListOffsetsRequest(
                replica_id=-1, isolation_level=int(stable), topics=topics, min_version=5
            ),
        )
        return {tp: found.offset for tp, found in answers}

    @translated()
    def epoch_ends(self, epochs: Mapping[TopicPartition, int]) -> dict[TopicPartition, int]:
        """The offset after the last record of this leader epoch or an earlier one. -1 if it is unknown."""
        kind = OffsetForLeaderEpochRequest.OffsetForLeaderTopic.OffsetForLeaderPartition
        answers = self._ask_leaders(
            epochs,
            lambda at, epoch: kind(
                partition=at.partition, current_leader_epoch=epoch, leader_epoch=epochs[at]
            ),
            lambda topics: OffsetForLeaderEpochRequest(replica_id=-1, topics=topics),
        )
        return {tp: found.end_offset for tp, found in answers}

    @translated()
    def open_producers(self, wanted: Iterable[TopicPartition]) -> dict[TopicPartition, set[int]]:
        """The producers with an open transaction there. Only for topics that we may read."""
        producers = {}
        try:
            for tp, found in self._ask_leaders(
                (tp for tp in wanted if tp.topic not in self._unreadable),
                lambda at, _: at.partition,
                lambda topics: DescribeProducersRequest(topics=topics),
            ):
                active = found.active_producers
                producers[tp] = {one.producer_id for one in active if one.current_txn_start_offset >= 0}
        except errors.TopicAuthorizationFailedError as error:
            self._unreadable.add(error.args[0])  # The broker logs every refusal.
        return producers

    @translated()
    def has_coordinator(self, group: str) -> bool:
        return self._find(group, CoordinatorType.GROUP) is not None

    @translated()
    def transaction(self, transactional_id: str) -> Transaction | None:
        """None if the id has never been used, or has expired."""
        request = DescribeTransactionsRequest(transactional_ids=[transactional_id])
        (found,) = self._ask_coordinator(transactional_id, request).transaction_states
        if errors.for_code(found.error_code) is errors.TransactionalIdNotFoundError:
            return None
        self._check_coordinator_code(found.error_code, transactional_id)
        state = _STATES.get(found.transaction_state) or "ending"
        return Transaction(state, found.producer_id, found.producer_epoch, found.transaction_timeout_ms)

    @translated()
    def abort(self, transactional_id: str, seen: Transaction) -> None:
        """If a transaction is still open, abort it and fence its producer. If not, change nothing."""
        # The coordinator aborts an open transaction before it looks at the epoch, and then refuses this one.
        request = InitProducerIdRequest(
            transactional_id=transactional_id,
            transaction_timeout_ms=seen.timeout_ms,
            producer_id=seen.producer,
            producer_epoch=(seen.epoch + _EPOCHS // 2) % _EPOCHS,
            max_version=4,
        )
        code = self._ask_coordinator(transactional_id, request).error_code
        if errors.for_code(code) not in (errors.ConcurrentTransactionsError, errors.ProducerFencedError):
            self._check_coordinator_code(code, transactional_id)

    @translated()
    def initialise(self, transactional_id: str, timeout_ms: int) -> Transaction | Literal["busy", "too long"]:
        """Start the id's next epoch. If "busy", an open transaction is aborted, and nothing else is done."""
        request = InitProducerIdRequest(
            transactional_id=transactional_id,
            transaction_timeout_ms=timeout_ms,
            producer_id=-1,
            producer_epoch=-1,
            max_version=4,
        )
        answer = self._ask_coordinator(transactional_id, request)
        if (error := errors.for_code(answer.error_code)) is errors.ConcurrentTransactionsError:
            return "busy"
        if error is errors.InvalidTransactionTimeoutError:
            return "too long"
        self._check_coordinator_code(answer.error_code, transactional_id)
        return Transaction("empty", answer.producer_id, answer.producer_epoch, timeout_ms)

    @translated()
    def mark(
        self, transactional_id: str, epoch: Transaction, wanted: Iterable[TopicPartition], commit: bool
    ) -> None:
        """Add the partitions to a transaction and end it, so that each is sent a marker."""
        topics = defaultdict(list)
        for topic, partition in wanted:
            topics[topic].append(partition)
        # Later versions of these two belong to a protocol in which each transaction has an epoch of its own.
        if topics:
            add = AddPartitionsToTxnRequest(
                v3_and_below_transactional_id=transactional_id,
                v3_and_below_producer_id=epoch.producer,
                v3_and_below_producer_epoch=epoch.epoch,
                v3_and_below_topics=list(topics.items()),
                max_version=3,
            )
            results = self._ask_coordinator(transactional_id, add).results_by_topic_v3_and_below
            for code in sorted({code for _, partitions in results for _, code in partitions}):
                self._check_coordinator_code(code, transactional_id)
        end = EndTxnRequest(
            transactional_id=transactional_id,
            producer_id=epoch.producer,
            producer_epoch=epoch.epoch,
            committed=commit,
            max_version=3,
        )
        answer = self._ask_coordinator(transactional_id, end)
        self._check_coordinator_code(answer.error_code, transactional_id)

    def _ask_any(self, request: Callable[[], Any]) -> Any:
        cluster = self._client.cluster
        nodes = [broker.node_id for broker in (*cluster.brokers(), *cluster.bootstrap_brokers())]
        for node in sorted(nodes, key=lambda node: node != self._last_answered):
            if answers := self._client.ask({node: request()}):
                self._last_answered = node
                return answers[node]
        raise UnreachableError("cannot reach Kafka")

    def _ask_leaders(
        self,
        wanted: Iterable[TopicPartition],
        part: Callable[[TopicPartition, int], Any],
        request: Callable[[list[tuple[str, list[Any]]]], Any],
    ) -> Iterator[tuple[TopicPartition, Any]]:
        """Send each leader a `request`. `part` builds a partition's entry in it, from the leader's epoch."""
        wanted = list(wanted)
        lost = {tp.topic for tp in wanted if tp not in self._leaders}
        if lost and time.monotonic() >= self._next_metadata_retry:
            with suppress(UnreachableError):
                self.metadata(lost)
            self._next_metadata_retry = time.monotonic() + _METADATA_RETRY_SECONDS
        asked = {tp: self._leaders.pop(tp) for tp in wanted if tp in self._leaders}
        parts: defaultdict[int, defaultdict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for tp, (leader, epoch) in asked.items():
            parts[leader][tp.topic].append(part(tp, epoch))
        answers = self._client.ask({leader: request([*topics.items()]) for leader, topics in parts.items()})
        for topic, partitions, *_ in (topic for answer in answers.values() for topic in answer.topics):
            for found in partitions:
                number = found.partition if hasattr(found, "partition") else found.partition_index
                tp = TopicPartition(topic, number)
                if not found.error_code:
                    self._leaders[tp] = asked[tp]
                    yield tp, found
                elif issubclass(error := errors.for_code(found.error_code), errors.AuthorizationError):
                    raise error(topic)

    def _find(self, key: str, kind: Any) -> str | None:
        answer = self._ask_any(
            lambda: FindCoordinatorRequest(key=key, key_type=kind.value, coordinator_keys=[key])
        )
        found = answer.coordinators[0] if answer.coordinators else answer
        with suppress(errors.RetriableError):
            return str(self._client.cluster.add_coordinator(found, kind, key))
        return None

    def _ask_coordinator(self, transactional_id: str, request: Any) -> Any:
        node = self._coordinators.pop(transactional_id, None)
        node = node or self._find(transactional_id, CoordinatorType.TRANSACTION)
        if node and (answers := self._client.ask({node: request})):
            self._coordinators[transactional_id] = node
            return answers[node]
        raise ClusterError(f"the transactional id {transactional_id} has no coordinator that answers")

    def _check_coordinator_code(self, code: int, transactional_id: str) -> None:
        if code:
            self._coordinators.pop(transactional_id, None)
        _check_code(code, transactional_id)


def _check_code(code: int, subject: str) -> None:
    if code:
        raise errors.for_code(code)(subject)
