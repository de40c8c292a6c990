"""One shard's loop, the same on Kafka and on pipes: read, apply, work on ticks, commit."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.errors import InputError
from scheduler.core.events import Share, batched
from scheduler.formats.messages.fields import LinkShare, Mark
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.service.clocks.base import Clock, now
from scheduler.service.clocks.merge import Entry, Merge
from scheduler.service.input.shard_input import ShardInput
from scheduler.service.monitoring.metrics import Cause, Metrics, ShardMetrics
from scheduler.service.shard.outbox import BATCH, Outbox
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


class Loop:
    def __init__(
        self,
        engine: Engine,
        clock: Clock,
        source: Source,
        merge: Merge,
        outbox: Outbox,
        writer: Writer,
        input_: ShardInput,
        *,
        metrics: Metrics,
        shard_metrics: ShardMetrics,
        writes_dead_letters: bool,
        beat: Callable[[], None],
    ) -> None:
        """Every shard reads every message, so only one of them `writes_dead_letters`."""
        self._engine, self._clock, self._source, self._merge = engine, clock, source, merge
        self._outbox, self._writer, self._input = outbox, writer, input_
        self._metrics, self._shard_metrics = metrics, shard_metrics
        self._writes_dead_letters, self._beat = writes_dead_letters, beat
        self._dead_letters: list[DeadLetter] = []
        self._busy = False
        self._read_at = now()
        self._tick_slice = _TICK_SLICE
        self._next_routine = self._next_sample = 0.0
        #: Whether a message has been applied since the last commit, and how many ticks had closed by then.
        self._applied, self._committed_ticks = True, engine.counts.ticks

    @property
    def finished(self) -> bool:
        """The input is over, and all that it caused is out."""
        return self._source.exhausted and not self._busy and not len(self._merge) and not len(self._outbox)

    def turn(self) -> None:
        if self._outbox.has_room:
            self._read()
            self._collect(self._clock.close_ticks(self._tick_slice))
        self._input.review(is_over=self._source.exhausted and not len(self._merge))
        started = time.monotonic()
        routine = started >= self._next_routine
        if len(self._outbox) or self._dead_letters or routine:
            self.commit()
        self._tick_slice = max(_TICK_SLICE, (time.monotonic() - started) / 4)
        if routine:
            self._next_routine = started + _ROUTINE
            self._report(started)
        self._beat()

    def commit(self) -> None:
        """Commit what there is, if anything. Of a long outbox that is one slice, and a note of the rest."""
        deliveries = self._outbox.take()
        if not deliveries and not self._applied and self._engine.counts.ticks == self._committed_ticks:
            return
        try:
            self._writer.commit(deliveries, self._dead_letters, self._checkpoint)
        except Exception:
            self._metrics.transaction_failed()
            raise
        self._dead_letters = []
        self._applied, self._committed_ticks = False, self._engine.counts.ticks
        for part in deliveries:
            self._metrics.delivered(part, now(), None if self._clock.is_wall else self._read_at)

    def _report(self, at: float) -> None:
        lag = self._source.lag() + len(self._input.source.held) + len(self._merge)
        self._shard_metrics.behind(lag=lag, owed=len(self._outbox))
        if at >= self._next_sample:
            before = time.thread_time()
            self._shard_metrics.sample()
            self._next_sample = at + min(_SAMPLING_PARTS * (time.thread_time() - before), 15 * _ROUTINE)

    def _checkpoint(self, full: bool) -> ShardCheckpoint:
        outbox = self._outbox
        return ShardCheckpoint(
            self._engine.checkpoint(full), self._merge.cursors, outbox.checkpoint(full), outbox.owed
        )

    def _read(self) -> None:
        wait = 0 if self._busy or len(self._outbox) else min(self._clock.idle_for, _LONGEST_WAIT)
        polled = self._input.source.poll(max(wait, _SHORTEST_WAIT))
        self._read_at, deadline = now(), time.monotonic() + _READ_FOR
        self._busy = False
        while polled:
            entries = self._clock.admit(*polled)
            self._apply(entries)
            self._source.hold(self._merge.far_ahead())
            self._busy = bool(entries)
            more = max(len(polled[0]), len(entries)) >= POLL_SIZE
            if not more or self._outbox.fresh >= BATCH or time.monotonic() > deadline:
                return
            polled = self._input.source.poll(0)

    def _apply(self, entries: Sequence[Entry]) -> None:
        self._applied = self._applied or bool(entries)
        entries, events = self._input.resolve(entries), []
        for _, _, event, message in entries:
            if isinstance(event, InputError):
                self._dead_letter(message, "unreadable", str(event))
            elif not isinstance(event, (Mark, LinkShare)):
                events.append(event)
        self._input.note(events)
        for batch in batched(events):
            self._collect(self._clock.apply(batch))
            self._shard_metrics.applied(batch)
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


def _messages_of(shares: Iterable[Share], entries: Sequence[Entry]) -> Iterator[Message]:
    carriers: dict[object, list[Message]] = {}
    for entry in reversed(entries):
        carriers.setdefault(entry.event, []).append(entry.message)
    return (carriers[share].pop() for share in shares)
