"""One shard's loop, the same on Kafka and on pipes: read, apply, work on ticks, commit."""

import time
from collections.abc import Callable, Iterable, Iterator

from scheduler.core.deliveries import Deliveries
from scheduler.core.events import SHARE, Share
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.service.clocks.base import Clock, now
from scheduler.service.clocks.entries import ERROR, Entries
from scheduler.service.clocks.merge import Merge
from scheduler.service.input.shard_input import ShardInput
from scheduler.service.monitoring.metrics import Cause, Metrics, ShardMetrics
from scheduler.service.shard.memory import ShardMemory
from scheduler.service.shard.outbox import BATCH
from scheduler.transport.link import POLL_SIZE, DeadLetter, Message, Source, Writer

# All in seconds.
#: The longest and the shortest wait for input. The shortest is time enough for one fetch.
_LONGEST_WAIT, _SHORTEST_WAIT = 0.1, 0.002
#: Reading stops for a commit after this long.
_READ_FOR = 0.1
#: A tick gets this much of each turn, or a quarter of the last turn if that is more.
_TICK_SLICE = 0.01
#: How often lag is reported, and state is committed that caused no output.
_ROUTINE = 1.0
#: Sampling the engine visits every guarded user. It gets one part in this many of the loop's time.
_SAMPLING_PARTS = 300
#: The most messages of one partition that are applied together.
_MOST_AT_ONCE = 16 * POLL_SIZE


class Loop:
    def __init__(
        self,
        memory: ShardMemory,
        clock: Clock,
        source: Source,
        merge: Merge,
        writer: Writer,
        input_: ShardInput,
        *,
        metrics: Metrics,
        shard_metrics: ShardMetrics,
        writes_dead_letters: bool,
        beat: Callable[[], None],
        has_chores: Callable[[], bool],
    ) -> None:
        """Every shard reads every message, so only one of them `writes_dead_letters`.

        While the stored state `has_chores`, such as a snapshot under way, every turn commits.
        """
        self._memory, self._engine, self._outbox = memory, memory.engine, memory.outbox
        self._clock, self._source, self._merge, self._writer = clock, source, merge, writer
        self._input = input_
        self._metrics, self._shard_metrics = metrics, shard_metrics
        self._writes_dead_letters, self._beat, self._has_chores = writes_dead_letters, beat, has_chores
        self._dead_letters: list[DeadLetter] = []
        #: The input that piled up may recall those deliveries, so it is read before they are sent.
        self._owed_at_start = bool(len(self._outbox))
        self._busy = False
        #: How many messages to apply together. It grows while they cause few deliveries.
        self._appetite = POLL_SIZE
        self._read_at = now()
        self._tick_slice = _TICK_SLICE
        self._next_routine = self._next_sample = 0.0
        #: Whether a message has been applied since the last commit, and how many ticks had closed by then.
        self._applied, self._committed_ticks = True, self._engine.counts.ticks

    @property
    def finished(self) -> bool:
        """The input is over, and all that it caused is out."""
        return self._source.exhausted and not self._busy and not len(self._merge) and not len(self._outbox)

    @property
    def outage(self) -> Exception | None:
        """Why the input is held up, while it is. Safe in any thread."""
        return self._input.source.outage

    def turn(self, *, may_wait: bool = True) -> None:
        if self._outbox.has_room:
            self._read(may_wait=may_wait and not self._has_chores())
            self._collect(self._clock.close_ticks(self._tick_slice))
        self._input.review(is_over=self._source.exhausted and not len(self._merge))
        started = time.monotonic()
        routine = started >= self._next_routine
        if len(self._outbox) or self._dead_letters or routine or self._has_chores():
            self.commit()
        self._tick_slice = max(_TICK_SLICE, (time.monotonic() - started) / 4)
        if routine:
            self._next_routine = started + _ROUTINE
            self._report(started)
        self._beat()

    def read_to_end(self) -> list[DeadLetter]:
        """Apply all of an input that ends, and commit nothing."""
        while not self._source.exhausted or len(self._merge) or self._busy or self.outage:
            self._read(may_wait=True)
            self._beat()
        return self._dead_letters

    def commit(self) -> None:
        """Commit what there is, if anything. Of a long outbox that is one slice, and a note of the rest."""
        deliveries = self._outbox.take(hold=self._owed_at_start and self._clock.recovering)
        unchanged = not self._applied and self._engine.counts.ticks == self._committed_ticks
        if not deliveries and unchanged and not self._has_chores():
            return
        if self._clock.is_wall:
            decided = sum(map(len, deliveries))
            deliveries = [self._engine.still_wanted(part, now()) for part in deliveries]
            self._shard_metrics.recalled(decided - sum(map(len, deliveries)))
        try:
            self._writer.commit(deliveries, self._dead_letters, self._checkpoint)
        except Exception:
            self._metrics.transaction_failed()
            raise
        self._dead_letters = []
        self._applied, self._committed_ticks = False, self._engine.counts.ticks
        for part in deliveries:
            self._metrics.delivered(part, now(), None if self._clock.is_wall else self._read_at)
        if not len(self._outbox):
            self._engine.release_users()

    def _report(self, at: float) -> None:
        lag = self._source.lag() + len(self._input.source.held) + len(self._merge)
        self._shard_metrics.behind(lag=lag, owed=len(self._outbox))
        if at >= self._next_sample:
            before = time.thread_time()
            self._shard_metrics.sample()
            self._next_sample = at + min(_SAMPLING_PARTS * (time.thread_time() - before), 15 * _ROUTINE)

    def _checkpoint(self, begin_snapshot: bool) -> ShardCheckpoint:
        self._memory.cursors, self._memory.heard = self._merge.cursors, self._clock.heard
        return self._memory.checkpoint(begin_snapshot)

    def _read(self, *, may_wait: bool) -> None:
        idle = may_wait and not self._busy and not len(self._outbox)
        wait = min(self._clock.idle_for, _LONGEST_WAIT) if idle else 0
        runs = self._input.source.poll(max(wait, _SHORTEST_WAIT), self._appetite)
        self._read_at, deadline = now(), time.monotonic() + _READ_FOR
        self._busy = False
        while runs is not None:
            entries, before = self._clock.admit(runs, self._appetite), self._outbox.fresh
            self._apply(entries)
            self._source.hold(self._merge.far_ahead())
            self._busy = bool(entries)
            if max(sum(map(len, runs)), len(entries)) < POLL_SIZE // 2:
                return
            is_light = 2 * (self._outbox.fresh - before) < BATCH
            self._appetite = min(2 * self._appetite, _MOST_AT_ONCE) if is_light else POLL_SIZE
            if self._outbox.fresh >= BATCH or time.monotonic() > deadline:
                return
            runs = self._input.source.poll(0, self._appetite)

    def _apply(self, entries: Entries) -> None:
        if not entries:
            return
        self._applied, entries = True, self._input.resolve(entries)
        for row in entries.rows_of(ERROR):
            self._dead_letter(entries.messages[row], "unreadable", str(entries.others[row]))
        for step, written in entries.steps():
            self._input.note(step)
            self._collect(self._clock.apply(step, written))
            self._shard_metrics.applied(step)
        if refused := self._engine.take_refused():
            cause = f"{self._engine.settings.max_claims} claims are active already, which is --max-claims"
            for message in _messages_of(refused, entries):
                self._dead_letter(message, "claim_limit", cause)

    def _collect(self, steps: Iterable[Deliveries]) -> None:
        for deliveries in steps:
            self._outbox.add(deliveries)
            self._beat()

    def _dead_letter(self, message: Message, kind: Cause, cause: str) -> None:
        self._shard_metrics.dead_lettered(kind)
        if self._writes_dead_letters:
            self._dead_letters.append(DeadLetter(message, cause))


def _messages_of(shares: Iterable[Share], entries: Entries) -> Iterator[Message]:
    carriers: dict[object, list[Message]] = {}
    entries = entries.where(entries.events.kinds == SHARE)
    for share, message in reversed(list(zip(entries.events, entries.messages, strict=True))):
        carriers.setdefault(share, []).append(message)
    return (carriers[share].pop() for share in shares)
