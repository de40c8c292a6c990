"""All that a shard holds, and how it is put into checkpoints and taken out again."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field

from scheduler.core.engine import Engine
from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.units import NEVER
from scheduler.formats.state.checkpoints import Cursor, ShardCheckpoint
from scheduler.service.shard.outbox import Outbox


@dataclass
class ShardMemory:
    engine: Engine
    outbox: Outbox
    cursors: dict[int, Cursor] = field(default_factory=dict)
    #: As in `ShardCheckpoint`.
    heard: int = NEVER

    def restore(self, checkpoints: Iterable[ShardCheckpoint], beat: Callable[[], None]) -> None:
        def states() -> Iterator[SavedLedger]:
            for checkpoint in checkpoints:
                self.cursors.update(checkpoint.cursors)
                self.outbox.restore(checkpoint.queued, checkpoint.owed)
                self.heard = checkpoint.heard
                yield checkpoint.state

        self.outbox.add(self.engine.restore(states(), beat))

    def checkpoint(self, begin_snapshot: bool) -> ShardCheckpoint:
        """Nothing in it changes as the shard goes on."""
        state, outbox = self.engine.checkpoint(begin_snapshot), self.outbox
        cursors = {partition: copy(cursor) for partition, cursor in self.cursors.items()}
        return ShardCheckpoint(state, cursors, outbox.checkpoint(), outbox.owed, self.heard)
