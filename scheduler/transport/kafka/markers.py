"""Makes sure that a transaction's commit or abort marker reaches every one of its partitions.

Kafka ends a transaction by writing a commit or an abort marker to each of its partitions, and drops the
marker of one that has no leader (KAFKA-20734). The records there hang until the same producer's next marker
decides them, rightly or not: aborted deliveries come back, or committed ones vanish. Two rules prevent that.

1. No transaction begins until each marker of the one before is known to have arrived. So only the last one
   can hang, and the coordinator knows how that one ended.
2. A new owner first sends that outcome again to any partition that may lack it, in a transaction with no
   records. That needs only the right to write.

Fencing the last owner makes the coordinator forget the outcome. So the new owner fences with a transaction
timeout that encodes the outcome, which the coordinator stores in the same step. An epoch with such a
timeout never holds a record, so after a crash any owner may reuse it and end its transaction the same way.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Literal

from scheduler.core.limits import Limits
from scheduler.transport.kafka.clients.base import ClusterError, TopicPartition, Transaction

if TYPE_CHECKING:
    from scheduler.transport.kafka.clients.kafka_python_probe import Probe

log = logging.getLogger(__name__)

Outcome = Literal["committed", "aborted", "unknown"]

#: The transaction timeouts that encode each outcome, in milliseconds. A repair that times out is aborted, so
#: the longest that the brokers allow is used: 15 minutes by default. They are stored: never change them.
_TIMEOUTS: dict[Outcome, tuple[int, ...]] = {
    "committed": (899_771, 59_771, 4_771),
    "aborted": (899_773, 59_773, 4_773),
    "unknown": (899_777, 59_777, 4_777),
}
_OUTCOME_OF_TIMEOUT = {timeout: outcome for outcome, timeouts in _TIMEOUTS.items() for timeout in timeouts}
#: The seconds between two repairs. A partition may also be blocked by another producer's transaction.
_REPAIR_EVERY = 2.0


class Markers:
    """Checks and repairs one transactional id's markers. A call that times out raises `ClusterError`."""

    def __init__(
        self, probe: "Probe", transactional_id: str, heartbeat: Callable[[], None], limits: Limits
    ) -> None:
        """`heartbeat` is called while waiting for Kafka."""
        self._probe, self._id = probe, transactional_id
        self._attempts = partial(_attempts, heartbeat, limits.seconds_for_markers)

    def take_over(self, topics: Collection[str], own: TopicPartition, fence: Callable[[], None]) -> None:
        """End earlier owners' transactions in `topics` and the state partition `own`, then call `fence`."""
        if not self._probe.describes_transactions:
            fence()
            return
        epoch = self._fence()
        self._repair(epoch, self._last_offsets(topics, own), own)
        fence()
        for attempt in self._attempts():
            with attempt:
                found = self._probe.transaction(self._id)
                break
        # A producer that took an epoch in between may have left a hanging transaction.
        if not found or (found.producer, found.epoch) != (epoch.producer, epoch.epoch + 1):
            raise ClusterError(f"another process has taken the transactional id {self._id}")

    def await_commit(self, written: Mapping[TopicPartition, int]) -> None:
        """Wait until the commit marker is in each partition. `written` has the last offset sent to each."""
        if not self._probe.describes_transactions:
            return
        waiting = dict(written)
        for attempt in self._attempts():
            with attempt:
                if not (waiting := self._unstable(waiting)):
                    return
                found = self._probe.transaction(self._id)
                if found and found.state != "ending":
                    if found.state != "committed" or found.timeout_ms in _OUTCOME_OF_TIMEOUT:
                        raise _GiveUpError(f"another process has taken the transactional id {self._id}")
                    hanging, waiting = self._find_hanging(waiting, found.producer)
                    if hanging:
                        raise _GiveUpError(f"Kafka has lost the commit marker for {_listed(hanging)}")
                    if not waiting:
                        return
                attempt.reason = f"the last commit has not been seen to reach {_listed(waiting)}"

    def _fence(self) -> Transaction:
        """Fence the last owner. Returns an unused epoch whose timeout encodes its last outcome."""
        raced = False
        for attempt in self._attempts():
            with attempt:
                attempt.reason = f"the last transaction of {self._id} has not ended"
                seen = self._probe.transaction(self._id)
                if seen and seen.state == "open" and seen.timeout_ms not in _OUTCOME_OF_TIMEOUT:
                    self._probe.abort(self._id, seen)
                    continue
                if seen and seen.state == "ending":
                    continue
                outcome: Outcome = "unknown"
                if seen and not raced:
                    if _OUTCOME_OF_TIMEOUT.get(seen.timeout_ms, "unknown") != "unknown":
                        return seen
                    if seen.state == "committed" or seen.state == "aborted":
                        outcome = seen.state
                if not (epoch := self._initialise(outcome)):
                    continue
                follows = seen and (epoch.producer, epoch.epoch) == (seen.producer, seen.epoch + 1)
                if follows or outcome == "unknown":
                    return epoch
                raced = True  # Another process took an epoch in between, so our outcome may be stale.
        raise AssertionError("attempts end by raising")

    def _initialise(self, outcome: Outcome) -> Transaction | None:
        """Start an epoch that encodes `outcome`. None if a transaction was open, and is now being aborted."""
        for timeout in _TIMEOUTS[outcome]:
            epoch = self._probe.initialise(self._id, timeout)
            if epoch != "too long":
                return None if epoch == "busy" else epoch
        raise _GiveUpError("the brokers' transaction.max.timeout.ms is too low: raise it to 60000 or more")

    def _last_offsets(self, topics: Collection[str], own: TopicPartition) -> dict[TopicPartition, int]:
        """The last offset of each partition. No earlier owner has a record after it."""
        for attempt in self._attempts():
            with attempt:
                metadata = self._probe.metadata(topics)
                for topic in set(topics) - metadata.keys():
                    raise ClusterError(f"the topic {topic} is missing")
                others = (TopicPartition(t, n) for t in metadata for n in range(metadata[t].partitions))
                partitions = [own, *others]
                ends = self._probe.offsets(partitions, "end")
                if len(ends) == len(partitions):
                    return {tp: end - 1 for tp, end in ends.items()}
                attempt.reason = f"no leader answers for {_listed(set(partitions) - ends.keys())}"
        raise AssertionError("attempts end by raising")

    def _repair(self, epoch: Transaction, waiting: dict[TopicPartition, int], own: TopicPartition) -> None:
        outcome, due, warned = _OUTCOME_OF_TIMEOUT[epoch.timeout_ms], 0.0, False
        for attempt in self._attempts():
            with attempt:
                found = self._probe.transaction(self._id)
                if not found or (found.producer, found.timeout_ms) != (epoch.producer, epoch.timeout_ms):
                    raise _GiveUpError(f"another process has taken the transactional id {self._id}")
                if found.state == "open":  # A repair that was cut short.
                    self._probe.mark(self._id, found, (), outcome == "committed")
                if found.state in ("open", "ending"):
                    attempt.reason = f"the last transaction of {self._id} has not ended"
                    continue
                if (outcome, found.state, warned) == ("committed", "aborted", False):
                    warned = True
                    log.error(
                        "OUTPUT IN DOUBT: the repair of the last commit of %s was cut short, and Kafka has "
                        "aborted it. The deliveries of that one commit may be lost or repeated.",
                        self._id,
                    )
                unstable = self._unstable(waiting)
                _, waiting = self._find_hanging(unstable, found.producer)
                if own in unstable:  # Any open transaction there would block the restore.
                    waiting[own] = unstable[own]
                if not waiting:
                    return
                attempt.reason = (
                    f"a transaction is open in {_listed(waiting)}, and is another's or has an unknown "
                    "outcome. If this lasts, see 'A hanging transaction' in docs/operations.md"
                )
                if outcome != "unknown" and time.monotonic() >= due:
                    log.info("Telling %s again that %s has %s", _listed(waiting), self._id, outcome)
                    self._probe.mark(self._id, found, waiting, outcome == "committed")
                    due = time.monotonic() + _REPAIR_EVERY

    def _unstable(self, written: Mapping[TopicPartition, int]) -> dict[TopicPartition, int]:
        """The partitions whose last stable offset is not known to be past the given offset."""
        stable = self._probe.offsets(written, "stable")
        return {tp: last for tp, last in written.items() if tp not in stable or stable[tp] <= last}

    def _find_hanging(
        self, unstable: Mapping[TopicPartition, int], producer: int
    ) -> tuple[list[TopicPartition], dict[TopicPartition, int]]:
        """The partitions where this producer has an open transaction, and all those where it may have one.

        Call it only once the coordinator has stopped sending markers. Without the Read ACL on a topic, we
        cannot tell another producer's transaction from ours, and wait for it.
        """
        # A replica that lags would describe its producers too, but only the leader gives an offset.
        producers = self._probe.open_producers(self._probe.offsets(unstable, "stable"))
        ours = [tp for tp, found in producers.items() if producer in found]
        return ours, {tp: last for tp, last in unstable.items() if tp in ours or tp not in producers}


class _GiveUpError(ClusterError):
    """A failure that retrying cannot fix."""


class _Attempt:
    """A block in which a `ClusterError` is only a reason to try again."""

    reason = ""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        if is_retriable := isinstance(error, ClusterError) and not isinstance(error, _GiveUpError):
            self.reason = str(error)
        return is_retriable


def _attempts(heartbeat: Callable[[], None], seconds: float) -> Iterator[_Attempt]:
    """Retry with backoff from 1 ms, as markers are mostly quick. After `seconds`, raise the last reason."""
    attempt, started = _Attempt(), time.monotonic()
    while (waited := time.monotonic() - started) < seconds:
        yield attempt
        heartbeat()
        time.sleep(min(0.001 + waited / 4, 0.1))
    raise ClusterError(attempt.reason)


def _listed(partitions: Collection[TopicPartition]) -> str:
    more = f" and {len(partitions) - 1} more" if len(partitions) > 1 else ""
    return f"{min(partitions)}{more}"
