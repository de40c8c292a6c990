"""One shard's loop, the same on Kafka and on pipes. A turn reads, commits, schedules and answers queries."""

import time

from scheduler.service.shard.commits import Committer
from scheduler.service.shard.queries import QueryQueue
from scheduler.service.shard.reader import Reader
from scheduler.service.shard.state import ShardState

#: The seconds of scheduling in each turn. While input waits: a quarter of the turn so far, if that is more.
_TICK_SLICE = 0.01
#: The pause between slices of queries during a commit, which lets the commit's thread take the GIL.
_SECONDS_BETWEEN_QUERY_SLICES = 0.003
_SECONDS_BETWEEN_LAG_REPORTS = 1.0
_MAX_SECONDS_BETWEEN_SAMPLES = 15.0
#: Sampling the engine's gauges visits every user, so the next sample waits this many times the CPU time used.
_SAMPLE_BACKOFF = 300


class Loop:
    def __init__(self, state: ShardState, reader: Reader, committer: Committer) -> None:
        self._state, self.reader, self.committer = state, reader, committer
        self.reporter, self.queries = Reporter(state, reader), QueryQueue()

    @property
    def finished(self) -> bool:
        """True once the input has ended, and every delivery that it caused is written."""
        return self.reader.is_exhausted and not self._state.undelivered and not self.committer.is_writing

    def turn(self) -> None:
        """Run one turn. Its commit is written while scheduling runs and, if input waits, the next read."""
        reader, committer, outbox = self.reader, self.committer, self._state.outbox
        began, is_asked = time.monotonic(), bool(self.queries)
        reader.read(may_wait=not (is_asked or committer.is_writing or committer.has_snapshot_work))
        committer.start_if_due()
        if outbox.needs_more:
            budget = max(_TICK_SLICE, (time.monotonic() - began) / 4 if reader.is_behind else 0)
            self._state.collect(reader.clock.close_ticks(budget, lambda: outbox.needs_more))
        self.reporter.report_if_due()
        if not reader.is_behind:
            while self.queries and not committer.ends_within(_SECONDS_BETWEEN_QUERY_SLICES):
                self.queries.work()
            committer.wait()
        self._state.heartbeat()
        self.queries.work(time.monotonic() - began if is_asked else 0)  # Waiting for input earns no time.


class Reporter:
    """Updates a shard's gauges, rarely enough to cost little of its time."""

    def __init__(self, state: ShardState, reader: Reader) -> None:
        self._state, self._reader, self._metrics = state, reader, reader.metrics
        self._next_report = self._next_sample = 0.0
        #: The unapplied messages and the unsent deliveries at the last report. Any thread may read them.
        self.lag = self.owed = 0

    def report_if_due(self) -> None:
        if (now := time.monotonic()) < self._next_report:
            return
        self._next_report = now + _SECONDS_BETWEEN_LAG_REPORTS
        self.lag, self.owed = self._reader.lag, self._state.undelivered
        self._metrics.set_backlog(lag=self.lag, owed=self.owed)
        if now >= self._next_sample:
            before = time.thread_time()
            self._metrics.sample()
            backoff = _SAMPLE_BACKOFF * (time.thread_time() - before)
            self._next_sample = now + min(backoff, _MAX_SECONDS_BETWEEN_SAMPLES)
