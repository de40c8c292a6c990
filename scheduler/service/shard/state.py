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
    #: By input partition, how far it has been applied.
    cursors: dict[int, Cursor] = field(default_factory=dict)
    #: On the wall clock: every record with a timestamp up to this one has been applied.
    watermark: int = NEVER

    @property
    def undelivered(self) -> int:
        """The deliveries in the outbox, and those still to come of deferred fan-outs."""
        return len(self.outbox) + self.engine.deferred

    def collect(self, slices: Iterable[Deliveries], heartbeat: Callable[[], None]) -> None:
        """Run slices of the engine's work, and put their deliveries in the outbox."""
        for deliveries in slices:
            self.outbox.add(deliveries)
            heartbeat()

    def restore(self, checkpoints: Iterable[ShardCheckpoint], heartbeat: Callable[[], None]) -> None:
        def ledgers() -> Iterator[SavedLedger]:
            for checkpoint in checkpoints:
                self.cursors.update(checkpoint.cursors)
                self.outbox.restore(checkpoint.queued, checkpoint.owed)
                self.watermark = checkpoint.watermark
                yield checkpoint.state

        self.outbox.add(self.engine.state.restore(ledgers(), heartbeat))

    def checkpoint(self, begin_snapshot: bool) -> ShardCheckpoint:
        """The result shares nothing that the shard will change, so another thread may write it."""
        saved, outbox = self.engine.state.checkpoint(begin_snapshot), self.outbox
        cursors = {partition: copy(cursor) for partition, cursor in self.cursors.items()}
        return ShardCheckpoint(saved, cursors, outbox.checkpoint(), outbox.owed, self.watermark)
