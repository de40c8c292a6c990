"""A shard's commits, one at a time, each written by a thread of its own while the shard goes on.

Going on is safe because nothing that the shard does meanwhile can be seen until the next commit, which begins
only once this one is known to have succeeded. If it fails, the shard's memory is dropped.
"""

import threading
from collections.abc import Sequence
from concurrent.futures import Future

from scheduler.core.deliveries import Deliveries
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.service.clocks.base import now
from scheduler.service.monitoring.metrics import Metrics
from scheduler.service.shard.memory import ShardMemory
from scheduler.transport.link import DeadLetter, StateLog, Writer


class Commits:
    def __init__(
        self, memory: ShardMemory, writer: Writer, log: StateLog | None, metrics: Metrics, *, is_wall: bool
    ) -> None:
        """Without a `log`, no checkpoints are taken."""
        self._memory, self._writer, self._log = memory, writer, log
        self._metrics, self._is_wall = metrics, is_wall
        self._outcome: Future[None] | None = None
        self._saved_ticks = memory.engine.counts.ticks
        self._began_snapshot = False

    @property
    def is_under_way(self) -> bool:
        """From `start` until `wait` has returned."""
        return self._outcome is not None

    @property
    def has_chores(self) -> bool:
        """Such as a snapshot to go on with."""
        return self._log is not None and self._log.has_chores

    @property
    def has_unsaved_ticks(self) -> bool:
        return self._memory.engine.counts.ticks != self._saved_ticks

    def start(self, deliveries: list[Deliveries], dead_letters: Sequence[DeadLetter], read_at: int) -> None:
        """Takes the checkpoint, then waits for the last commit. `read_at` is as in `Metrics.delivered`."""
        memory, engine = self._memory, self._memory.engine
        if self._is_wall:
            decided = sum(map(len, deliveries))
            deliveries = [engine.still_wanted(part, now()) for part in deliveries]
            self._metrics.recalled.inc(decided - sum(map(len, deliveries)))
        # The log may not have heard yet of a snapshot that the last checkpoint began.
        self._began_snapshot = self._log is not None and self._log.wants_snapshot and not self._began_snapshot
        checkpoint = memory.checkpoint(self._began_snapshot) if self._log else None
        self.wait()
        self._outcome, self._saved_ticks = Future(), engine.counts.ticks
        work = self._outcome, deliveries, dead_letters, checkpoint, None if self._is_wall else read_at
        name = f"{threading.current_thread().name}-commit"
        threading.Thread(target=self._write, args=work, name=name, daemon=True).start()
        if engine.has_users_to_release and not len(memory.outbox):
            self.wait()
            engine.release_users()

    def wait(self) -> None:
        """Until the last commit is out. Raises what the writer raised."""
        if self._outcome:
            self._outcome.result()
            self._outcome = None

    def _write(
        self,
        outcome: Future[None],
        deliveries: Sequence[Deliveries],
        dead_letters: Sequence[DeadLetter],
        checkpoint: ShardCheckpoint | None,
        read_at: int | None,
    ) -> None:
        try:
            self._writer.commit(deliveries, dead_letters, checkpoint)
            for part in deliveries:
                self._metrics.delivered(part, now(), read_at)
        except BaseException as error:
            self._metrics.transaction_failed()
            outcome.set_exception(error)
        else:
            outcome.set_result(None)
