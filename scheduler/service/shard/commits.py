"""When a shard commits, and what. Commits are written one at a time, each by a thread of its own.

The shard goes on working during a commit. That is safe because the new work cannot be seen until the next
commit, which begins only once this one has succeeded. If a commit fails, the shard's memory is dropped.
"""

import threading
import time
from collections.abc import Mapping
from concurrent import futures
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from scheduler.core.units import MINUTE, SECOND
from scheduler.service.clocks.base import now
from scheduler.service.shard.claims_feed import ClaimsFeed
from scheduler.service.shard.reader import Reader
from scheduler.service.shard.state import ShardState
from scheduler.threads import in_thread
from scheduler.transport.interfaces import Commit, StateLog, Writer

_SECONDS_BETWEEN_COMMITS_WITHOUT_OUTPUT = 1.0
#: Queued deliveries get more of each commit after this fraction of a tick, or of a minute if that is shorter.
_OLD_AFTER = 0.75


class Committer:
    def __init__(
        self,
        state: ShardState,
        reader: Reader,
        writer: Writer,
        log: StateLog | None,
        feed: ClaimsFeed | None = None,
    ) -> None:
        """Without a `log`, no checkpoints are taken."""
        self._feed = feed
        self._state, self._reader, self._writer, self._log = state, reader, writer, log
        self._writing: Future[int] | None = None
        self._committed_ticks, self._began_snapshot = state.engine.totals.ticks, False
        #: True if the last checkpoint leaves open when some pushes were written, so that a restore would
        #: count them against its own window of `max_rate`.
        self._has_undated_pushes = False
        self._next_quiet_commit, self._backlog_since = 0.0, time.monotonic()
        #: By input partition, the next offset as of the last commit that is written. Any thread may read it.
        self.committed_offsets: Mapping[int, int] = {}

    @property
    def is_writing(self) -> bool:
        """True from `start` until `wait` has returned."""
        return self._writing is not None

    @property
    def has_snapshot_work(self) -> bool:
        """True while commits are needed without input: for a snapshot, or to fill the claims topic."""
        return bool(self._log and self._log.has_snapshot_work) or bool(self._feed and self._feed.has_work)

    def start_if_due(self) -> None:
        outbox, at = self._state.outbox, time.monotonic()
        if not outbox.owed and self._reader.clock.idle_for > 0:  # Nothing is queued or waits to be decided.
            self._backlog_since = at
        if is_time := at >= self._next_quiet_commit:
            self._next_quiet_commit = at + _SECONDS_BETWEEN_COMMITS_WITHOUT_OUTPUT
        if is_time or len(outbox) or self._reader.dead_letters or self.has_snapshot_work:
            self.start()

    def start(self) -> None:
        """If there is anything to commit: take a checkpoint, wait for the last commit, and start the next."""
        state, reader, engine = self._state, self._reader, self._state.engine
        old_after = _OLD_AFTER * min(engine.settings.tick, MINUTE) / SECOND
        deliveries = state.outbox.take(backlog_is_old=time.monotonic() - self._backlog_since > old_after)
        has_progress = reader.has_uncommitted or engine.totals.ticks != self._committed_ticks
        if not (deliveries or has_progress or self.has_snapshot_work or self._has_undated_pushes):
            return
        if self._writing and self._writing.done():
            self.wait()
        dead_letters = reader.take_uncommitted()
        deliveries = reader.clock.begin_commit(deliveries)
        self._has_undated_pushes = bool(self._log and engine.rate and any(engine.rate.unfinished))
        # The log may not know yet of a snapshot that the last checkpoint began.
        self._began_snapshot = self._log is not None and self._log.wants_snapshot and not self._began_snapshot
        checkpoint = state.checkpoint(self._began_snapshot) if self._log else None
        claims = self._feed.changes(checkpoint.state) if self._feed and checkpoint else ()
        self.wait()
        self._committed_ticks = engine.totals.ticks
        commit = Commit(deliveries, dead_letters, checkpoint, claims)
        offsets = {number: cursor.offset for number, cursor in state.cursors.items()}
        write = partial(self._write, commit, offsets, reader.read_at)
        self._writing = in_thread(f"{threading.current_thread().name}-commit", write)
        if engine.state.has_users_to_release and not len(state.outbox):
            self.wait()
            engine.state.release_users()

    def ends_within(self, seconds: float) -> bool:
        """Block for at most that long. Returns whether `wait` would now return at once."""
        return self._writing is None or bool(futures.wait([self._writing], seconds).done)

    def wait(self) -> None:
        """Block until the last commit is written. Raises what the writer raised."""
        if self._writing:
            self._reader.clock.end_commit(self._writing.result())
            self._writing = None

    def close(self) -> None:
        """Wait for the last commit and ignore its error. Call it before the writer is closed."""
        with suppress(Exception):  # Another error is ending the shard already.
            self.wait()

    def _write(self, commit: Commit, offsets: Mapping[int, int], read_at: int | None) -> int:
        """Returns the time at which the commit had been written."""
        metrics = self._reader.metrics.process
        with metrics.failed_transactions.count_exceptions():
            self._writer.commit(commit)
        self.committed_offsets, written_at = offsets, now()
        for part in commit.deliveries:
            metrics.delivered(part, written_at, read_at)
            self._reader.metrics.committed(part)
        return written_at
