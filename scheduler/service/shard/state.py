"""All that a running shard holds, and how it is put into checkpoints and restored from them."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field

from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.units import NEVER
from scheduler.formats.state.checkpoints import Cursor, ShardCheckpoint
from scheduler.service.shard.outbox import Outbox


@dataclass
class ShardState:
    engine: Engine
    outbox: Outbox
    #: Called after each slice of long work, to show that the shard is not stuck.
    heartbeat: Callable[[], None] = lambda: None
    #: The time at which a restore's deliveries are decided. `NEVER` leaves that to the stored clock.
    present: Callable[[], int] = lambda: NEVER
    #: By input partition, the position up to which its messages have been applied.
    cursors: dict[int, Cursor] = field(default_factory=dict)
    #: On the wall clock: every record with a timestamp up to this one has been applied.
    watermark: int = NEVER

    @property
    def undelivered(self) -> int:
        """The deliveries in the outbox, plus at most how many the engine has deferred for large accounts."""
        return len(self.outbox) + self.engine.deferred

    def collect(self, slices: Iterable[Deliveries]) -> None:
        """Put each batch of deliveries that the engine yields in the outbox, with a heartbeat after each."""
        for deliveries in slices:
            self.outbox.add(deliveries)
            self.heartbeat()

    def restore(self, checkpoints: Iterable[ShardCheckpoint]) -> None:
        def ledgers() -> Iterator[SavedLedger]:
            for checkpoint in checkpoints:
                self.cursors.update(checkpoint.cursors)
                self.outbox.restore(checkpoint.queued, checkpoint.owed)
                self.watermark = checkpoint.watermark
                yield checkpoint.state

        self.outbox.add(self.engine.state.restore(ledgers(), self.heartbeat, self.present))

    def checkpoint(self, begin_snapshot: bool, speed: int = 1) -> ShardCheckpoint:
        """The changes since the last checkpoint, copied so that another thread may write them."""
        saved, outbox = self.engine.state.checkpoint(begin_snapshot, speed), self.outbox
        cursors = {partition: copy(cursor) for partition, cursor in self.cursors.items()}
        return ShardCheckpoint(saved, cursors, outbox.checkpoint(), outbox.owed, self.watermark)
