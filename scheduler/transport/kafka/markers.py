"""Sees to it that every partition of a transaction learns how it ended.

Kafka ends a transaction by writing a commit or an abort marker to each of its partitions, and drops the
marker of one that has no leader (KAFKA-20734). The records there hang until the same producer's next marker
decides them, rightly or not: aborted deliveries come back, or committed ones vanish. Two rules prevent that.

1. No transaction begins until each marker of the one before is known to have arrived. So only the last one
   can hang, and the coordinator knows how that one ended.
2. A new owner first sends that outcome again to any partition that may lack it, in a transaction with no
   records. That needs only the right to write.

Fencing the last owner makes the coordinator forget the outcome. So the new owner fences with a transaction
timeout that spells the outcome out, which the coordinator stores in the same step. An epoch with such a
timeout never holds a record, so after a crash anyone may take it up and end its transaction the same way.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Literal

from scheduler.core.limits import Limits
from scheduler.transport.kafka.clients.base import ClusterError, Place, Probe, Transaction

log = logging.getLogger(__name__)

Outcome = Literal["committed", "aborted", "unknown"]

#: In milliseconds. A repair that times out is aborted, so each outcome takes the longest that the brokers
#: allow, which is 15 minutes by default. These are stored: never change them.
_TIMEOUTS: dict[Outcome, tuple[int, ...]] = {
    "committed": (899_771, 59_771, 4_771),
    "aborted": (899_773, 59_773, 4_773),
    "unknown": (899_777, 59_777, 4_777),
}
_SPELLED = {timeout: outcome for outcome, timeouts in _TIMEOUTS.items() for timeout in timeouts}
#: Seconds between two repairs. What holds a partition up may also be another producer's transaction.
_REPAIR_EVERY = 2.0


class Markers:
    """Of one transactional id. Each call raises `ClusterError`, with the reason, if it has waited in vain."""

    def __init__(
        self, probe: Probe, transactional_id: str, heartbeat: Callable[[], None], limits: Limits
    ) -> None:
        """`heartbeat` is called while waiting for Kafka."""
        self._probe, self._id = probe, transactional_id
        self._attempts = partial(_attempts, heartbeat, limits.seconds_for_markers)

    def take_over(self, topics: Collection[str], own: Place, fence: Callable[[], None]) -> None:
        """Settle what earlier owners left in `topics` and `own`, and then let our producer `fence`."""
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
        # Whoever came between may have left something that hangs.
        if not found or (found.producer, found.epoch) != (epoch.producer, epoch.epoch + 1):
            raise ClusterError(f"another process has taken the transactional id {self._id}")

    def await_commit(self, written: Mapping[Place, int]) -> None:
        """Return once the commit has reached each of these partitions, which had records up to the offset."""
        if not self._probe.describes_transactions:
            return
        waiting = dict(written)
        for attempt in self._attempts():
            with attempt:
                if not (waiting := self._unstable(waiting)):
                    return
                found = self._probe.transaction(self._id)
                if found and found.state != "ending":
                    if found.state != "committed" or found.timeout_ms in _SPELLED:
                        raise _GiveUpError(f"another process has taken the transactional id {self._id}")
                    hanging, waiting = self._sift(waiting, found.producer)
                    if hanging:
                        raise _GiveUpError(f"Kafka has lost the commit marker for {_listed(hanging)}")
                    if not waiting:
                        return
                attempt.reason = f"the last commit has not been seen to reach {_listed(waiting)}"

    def _fence(self) -> Transaction:
        """An epoch that no producer has, and whose timeout tells how the last transaction ended."""
        doubt = False
        for attempt in self._attempts():
            with attempt:
                attempt.reason = f"the last transaction of {self._id} has not ended"
                seen = self._probe.transaction(self._id)
                if seen and seen.state == "open" and seen.timeout_ms not in _SPELLED:
                    self._probe.abort(self._id, seen)
                    continue
                if seen and seen.state == "ending":
                    continue
                outcome: Outcome = "unknown"
                if seen and not doubt:
                    if _SPELLED.get(seen.timeout_ms, "unknown") != "unknown":
                        return seen
                    if seen.state == "committed" or seen.state == "aborted":
                        outcome = seen.state
                if not (epoch := self._initialise(outcome)):
                    continue
                follows = seen and (epoch.producer, epoch.epoch) == (seen.producer, seen.epoch + 1)
                if follows or outcome == "unknown":
                    return epoch
                doubt = True  # Another process came between, so what we have stored may be out of date.
        raise AssertionError("attempts end by raising")

    def _initialise(self, outcome: Outcome) -> Transaction | None:
        """None if a transaction was open, which is now being aborted."""
        for timeout in _TIMEOUTS[outcome]:
            epoch = self._probe.initialise(self._id, timeout)
            if epoch != "too long":
                return None if epoch == "busy" else epoch
        raise _GiveUpError("the brokers' transaction.max.timeout.ms is too low: raise it to 60000 or more")

    def _last_offsets(self, topics: Collection[str], own: Place) -> dict[Place, int]:
        """No earlier owner has a record after these."""
        for attempt in self._attempts():
            with attempt:
                layouts = self._probe.layouts(topics)
                for topic in set(topics) - layouts.keys():
                    raise ClusterError(f"the topic {topic} is missing")
                places = [
                    own,
                    *(Place(t, n) for t, found in layouts.items() for n in range(found.partitions)),
                ]
                ends = self._probe.offsets(places, "end")
                if len(ends) == len(places):
                    return {place: end - 1 for place, end in ends.items()}
                attempt.reason = f"no leader answers for {_listed(set(places) - ends.keys())}"
        raise AssertionError("attempts end by raising")

    def _repair(self, epoch: Transaction, waiting: dict[Place, int], own: Place) -> None:
        outcome, due, warned = _SPELLED[epoch.timeout_ms], 0.0, False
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
                _, waiting = self._sift(unstable, found.producer)
                if own in unstable:  # It cannot be read while anybody's transaction is open there.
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

    def _unstable(self, written: Mapping[Place, int]) -> dict[Place, int]:
        """Those where a committed reader cannot be seen to get past the offset."""
        stable = self._probe.offsets(written, "stable")
        return {
            place: last for place, last in written.items() if place not in stable or stable[place] <= last
        }

    def _sift(self, unstable: Mapping[Place, int], producer: int) -> tuple[list[Place], dict[Place, int]]:
        """Where this producer is known to be open, and where it may be. Only once it sends no markers.

        Without the right to read a topic, we cannot tell another's transaction from ours, and wait for it.
        """
        # A replica that lags would describe its producers too, but only the leader gives an offset.
        producers = self._probe.open_producers(self._probe.offsets(unstable, "stable"))
        ours = [place for place, found in producers.items() if producer in found]
        return ours, {
            place: last for place, last in unstable.items() if place in ours or place not in producers
        }


class _GiveUpError(ClusterError):
    """Waiting cannot help."""


class _Attempt:
    """A block in which a `ClusterError` is only a reason to try again."""

    reason = ""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        if passing := isinstance(error, ClusterError) and not isinstance(error, _GiveUpError):
            self.reason = str(error)
        return passing


def _attempts(heartbeat: Callable[[], None], seconds: float) -> Iterator[_Attempt]:
    """Ever further apart, as markers mostly take a few milliseconds. In the end it raises the last reason."""
    attempt, started = _Attempt(), time.monotonic()
    while (waited := time.monotonic() - started) < seconds:
        yield attempt
        heartbeat()
        time.sleep(min(0.001 + waited / 4, 0.1))
    raise ClusterError(attempt.reason)


def _listed(places: Collection[Place]) -> str:
    more = f" and {len(places) - 1} more" if len(places) > 1 else ""
    return f"{min(places)}{more}"
