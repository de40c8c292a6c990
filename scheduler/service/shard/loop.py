"""One shard's loop, the same on Kafka and on pipes: read, apply, work on ticks, commit."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from scheduler.core.deliveries import Deliveries
from scheduler.core.events import SHARE, Share
from scheduler.service.clocks.base import Clock, now
from scheduler.service.clocks.entries import ERROR, Entries
from scheduler.service.clocks.merge import Merge
from scheduler.service.input.shard_input import ShardInput
from scheduler.service.monitoring.metrics import Cause, ShardMetrics
from scheduler.service.shard.commits import Commits
from scheduler.service.shard.memory import ShardMemory
from scheduler.transport.link import POLL_SIZE, DeadLetter, Source
from scheduler.transport.messages import Message

# All in seconds.
#: The longest and the shortest wait for input. The shortest is time enough for one fetch.
_LONGEST_WAIT, _SHORTEST_WAIT = 0.1, 0.002
#: A tick gets this much of each turn, or while input is waiting a quarter of the turn if that is more.
_TICK_SLICE = 0.01
#: How often lag is reported, and state is committed that caused no output.
_ROUTINE = 1.0
#: Sampling the engine visits every guarded user. It gets one part in this many of the loop's time.
_SAMPLING_PARTS = 300
_LONGEST_READ = 0.3


class Loop:
    def __init__(
        self,
        memory: ShardMemory,
        clock: Clock,
        source: Source,
        merge: Merge,
        input_: ShardInput,
        commits: Commits,
        *,
        shard_metrics: ShardMetrics,
        writes_dead_letters: bool,
        beat: Callable[[], None],
    ) -> None:
        """Every shard reads every message, so only one of them `writes_dead_letters`."""
        self._memory, self._engine, self._outbox = memory, memory.engine, memory.outbox
        self._clock, self._source, self._merge = clock, source, merge
        self._input, self._commits, self._shard_metrics = input_, commits, shard_metrics
        self._writes_dead_letters, self._beat = writes_dead_letters, beat
        self._dead_letters: list[DeadLetter] = []
        self._limits, self._clear_at = self._engine.settings.limits, time.monotonic()
        self._old_after = 0.75 * min(self._engine.settings.tick / 1e6, 60)
        #: The input that piled up may recall those deliveries, so it is read before they are sent.
        self._owed_at_start = bool(len(self._outbox))
        #: Whether the last read gave anything to apply, and whether it left more.
        self._busy = self._behind = False
        self._read_at = now()
        self._next_routine = self._next_sample = 0.0
        #: Whether a message has been applied since the last commit.
        self._applied = True

    @property
    def finished(self) -> bool:
        """The input is over, and all that it caused is out."""
        is_at_work = self._busy or len(self._merge) or len(self._outbox) or self._commits.is_under_way
        return self._source.exhausted and not is_at_work and not self._engine.fanning_out

    @property
    def outage(self) -> Exception | None:
        """Why the input is held up, while it is. Safe in any thread."""
        return self._input.source.outage

    def turn(self, *, may_wait: bool = True) -> None:
        """A tick's slice runs during the commit. If input is waiting, so do the next read and checkpoint."""
        commits, began = self._commits, time.monotonic()
        self._behind = False
        if self._outbox.has_room and self._engine.fanning_out < self._limits.max_owed:
            self._read(may_wait=may_wait and not commits.is_under_way and not commits.has_chores)
        reads_ahead = self._behind
        self._input.review(is_over=self._source.exhausted and not len(self._merge))
        started = time.monotonic()
        routine = started >= self._next_routine
        has_backlog = self._outbox.owed > 0 or self._clock.idle_for <= 0
        self._clear_at = self._clear_at if has_backlog else started
        if len(self._outbox) or self._dead_letters or routine or commits.has_chores:
            self._start_commit()
        if self._outbox.needs_more:
            share = (time.monotonic() - began) / 4 if self._behind else 0
            self._collect(self._clock.close_ticks(max(_TICK_SLICE, share), lambda: self._outbox.needs_more))
        if routine:
            self._next_routine = started + _ROUTINE
            self._report(started)
        if not reads_ahead:
            commits.wait()
        self._beat()

    def read_to_end(self) -> list[DeadLetter]:
        """Apply all of an input that ends, and commit nothing."""
        while not self._source.exhausted or len(self._merge) or self._busy or self.outage:
            self._read(may_wait=True)
            self._beat()
        self._collect(self._engine.fan_out())
        return self._dead_letters

    def commit(self) -> None:
        """Commit what there is, if anything. Of a long outbox that is one slice, and a note of the rest."""
        self._start_commit()
        self._commits.wait()

    def close(self) -> None:
        """Call it before the writer is closed."""
        with suppress(Exception):  # Another error is ending the shard already.
            self._commits.wait()

    def _start_commit(self) -> None:
        deliveries = self._outbox.take(
            backlog_is_old=time.monotonic() - self._clear_at > self._old_after,
            hold_queue=self._owed_at_start and self._clock.recovering,
        )
        self._memory.cursors, self._memory.heard = self._merge.cursors, self._clock.heard
        if deliveries or self._applied or self._commits.has_unsaved_ticks or self._commits.has_chores:
            self._commits.start(deliveries, self._dead_letters, self._read_at)
            self._dead_letters, self._applied = [], False

    def _report(self, at: float) -> None:
        lag = self._source.lag() + sum(map(len, self._input.source.held)) + len(self._merge)
        self._shard_metrics.behind(lag=lag, owed=len(self._outbox) + self._engine.fanning_out)
        if at >= self._next_sample:
            before = time.thread_time()
            self._shard_metrics.sample()
            self._next_sample = at + min(_SAMPLING_PARTS * (time.thread_time() - before), 15 * _ROUTINE)

    def _read(self, *, may_wait: bool) -> None:
        idle = may_wait and not self._busy and not len(self._outbox)
        wait = min(self._clock.idle_for, _LONGEST_WAIT) if idle else 0
        runs = self._input.source.poll(max(wait, _SHORTEST_WAIT), self._limits.messages_per_read)
        self._read_at, deadline = now(), time.monotonic() + _LONGEST_READ
        self._busy = False
        while runs is not None:
            entries, before = self._clock.admit(runs, self._limits.messages_per_read), self._caused()
            self._apply(entries)
            self._source.hold(self._merge.far_ahead())
            self._busy = bool(entries)
            if max(sum(map(len, runs)), len(entries)) < POLL_SIZE // 2:
                return
            caused = max(self._caused() - before, 1)
            if (
                self._outbox.fresh + caused > self._limits.deliveries_per_commit
                or time.monotonic() > deadline
            ):
                self._behind = True
                return
            runs = self._input.source.poll(0, self._limits.messages_per_read)

    def _caused(self) -> int:
        return self._outbox.fresh + self._engine.fanning_out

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
