"""Reads a shard's input and applies it to the engine, which gives deliveries and dead letters."""

import logging
import time
from collections.abc import Iterable, Iterator

from scheduler.core.arrays import Longs
from scheduler.core.events import GUARD, SHARE, Guard, Share, Step
from scheduler.service.clocks.base import Clock
from scheduler.service.clocks.entries import ERROR, Entries
from scheduler.service.input.decoding import DecodedSource
from scheduler.service.input.resolving import Resolver
from scheduler.service.monitoring.metrics import DeadLetterCause
from scheduler.service.shard.state import ShardState
from scheduler.transport.interfaces import POLL_BYTES, POLL_SIZE, DeadLetter
from scheduler.transport.messages import Message

log = logging.getLogger(__name__)

#: The longest and the shortest wait for input, in seconds. The shortest is time enough for one fetch.
_LONGEST_WAIT, _SHORTEST_WAIT = 0.1, 0.002
#: The seconds after which a read stops, even if input is waiting and the next commit has room for more.
_LONGEST_READ = 0.3


class Reader:
    def __init__(self, state: ShardState, decoded: DecodedSource, clock: Clock, resolver: Resolver) -> None:
        self._state, self._limits = state, state.engine.settings.limits
        self.decoded, self.clock, self.metrics = decoded, clock, clock.metrics
        self._resolver = resolver
        #: True if the last read stopped with more input waiting.
        self.is_behind = False
        #: True if the last poll applied anything.
        self._was_busy = False
        #: When the last read began, for measuring latency. None if latency counts from each event's time.
        self.read_at = clock.latency_start()
        #: True if a message has been applied since the last `take_uncommitted`.
        self.has_uncommitted = True
        self.dead_letters: list[DeadLetter] = []
        # What went stale during downtime must give back the daily cap before new exposures ask for it.
        state.outbox.amend(clock.before_writing)

    @property
    def is_exhausted(self) -> bool:
        """True once the input has ended, and all of it has been applied."""
        is_pending = self._was_busy or len(self.clock.merge) or self.decoded.outage
        return self.clock.source.exhausted and not is_pending

    @property
    def lag(self) -> int:
        """About how many messages have not been applied yet."""
        return self.clock.source.lag() + sum(map(len, self.decoded.undecoded)) + len(self.clock.merge)

    def read(self, *, may_wait: bool) -> None:
        """Apply what input there is, up to one commit's worth. Reads nothing while the outbox is full."""
        self.is_behind = False
        if self._state.outbox.has_room and self._state.engine.deferred < self._limits.max_owed:
            self._read_one_commit(may_wait)
        self._resolver.watch.review(is_over=self.clock.source.exhausted and not len(self.clock.merge))

    def read_to_end(self) -> None:
        """Apply all of an input that ends, however full the outbox gets."""
        while not self.is_exhausted:
            self._read_one_commit(may_wait=True)
            self._state.heartbeat()
        self._state.collect(self._state.engine.drain_fan_outs())

    def take_uncommitted(self) -> list[DeadLetter]:
        """Copy the input's position into the shard's state, and remove and return the dead letters."""
        self._state.cursors, self._state.watermark = self.clock.merge.cursors, self.clock.watermark
        dead_letters, self.dead_letters, self.has_uncommitted = self.dead_letters, [], False
        return dead_letters

    def _read_one_commit(self, may_wait: bool) -> None:
        clock, outbox, engine = self.clock, self._state.outbox, self._state.engine
        size = self._limits.messages_per_read
        wait = min(clock.idle_for, _LONGEST_WAIT) if may_wait and not (self._was_busy or len(outbox)) else 0
        batches = self.decoded.poll(max(wait, _SHORTEST_WAIT), size)
        self.read_at, self._was_busy = clock.latency_start(), False
        deadline = time.monotonic() + _LONGEST_READ
        while batches is not None:
            entries, before = clock.order(batches, size), outbox.fresh + engine.deferred
            if entries:
                self._apply(self._resolver.resolve(entries))
            clock.source.set_paused(clock.merge.partitions_to_pause())
            self._was_busy = bool(entries)
            if max(sum(map(len, batches)), len(entries)) < POLL_SIZE // 2:
                return
            # Estimate the commit's size after another poll, which would add as many deliveries as this one.
            next_size = outbox.fresh + (outbox.fresh + engine.deferred - before)
            dead_bytes = sum(len(letter.message.value or b"") for letter in self.dead_letters)
            is_full = next_size > self._limits.deliveries_per_commit or dead_bytes > POLL_BYTES
            if is_full or time.monotonic() > deadline:
                self.is_behind = True
                return
            batches = self.decoded.poll(0, size)

    def _apply(self, entries: Entries) -> None:
        engine, self.has_uncommitted = self._state.engine, True
        for row in entries.rows_of(ERROR):
            self._dead_letter(entries.messages[row], "unreadable", str(entries.others[row]))
        for step, timestamps in entries.steps():
            self._resolver.watch.step(step, self.clock.present())
            self._apply_step(step, timestamps)
            self.metrics.applied(step)
        if refused := engine.take_refused():
            cause = f"{engine.settings.max_claims} claims are active already, which is --max-claims"
            for message in _messages_of(refused, SHARE, entries):
                self._dead_letter(message, "claim_limit", cause)
        if ignored := engine.take_ignored():
            self.metrics.ignored_guards.inc(len(ignored))
            first = next(_messages_of(ignored, GUARD, entries))
            log.warning(
                "%d guard events were ignored, the first at offset %d of input partition %d: each is dated "
                "before its user's last unguard or erase. If one still holds, send it with a later time",
                *(len(ignored), first.offset, first.partition),
            )

    def _apply_step(self, step: Step, timestamps: Longs) -> None:
        clock, outbox = self.clock, self._state.outbox
        before, after = clock.overtakes_queue(step)
        if before:
            outbox.amend(clock.before_writing)
        self._state.collect(clock.apply(step, timestamps))
        if after:
            outbox.amend(clock.before_writing)

    def _dead_letter(self, message: Message, kind: DeadLetterCause, cause: str) -> None:
        self.metrics.dead_lettered(kind)
        if self.metrics.index == 0:  # Every shard reads every message, so only one writes dead letters.
            self.dead_letters.append(DeadLetter(message, cause))


def _messages_of(events: Iterable[Share | Guard], kind: int, entries: Entries) -> Iterator[Message]:
    """The message that carried each event of this kind. Equal events are matched with messages in order."""
    carriers: dict[object, list[Message]] = {}
    entries = entries.where(entries.events.kinds == kind)
    for event, message in reversed(list(zip(entries.events, entries.messages, strict=True))):
        carriers.setdefault(event, []).append(message)
    return (carriers[event].pop() for event in events)
