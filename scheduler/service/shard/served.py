"""What other threads may see of a shard while it is being served."""

import secrets
from dataclasses import dataclass, field

from scheduler.core.units import NEVER
from scheduler.service.clocks.base import now
from scheduler.service.shard.loop import Loop
from scheduler.service.shard.queries import QueryQueue
from scheduler.service.shard.state import ShardState


@dataclass(frozen=True, eq=False)
class ServedShard:
    """Another thread may read single values from these parts. Anything more is a query for `queries`."""

    index: int
    state: ShardState
    loop: Loop
    since: int = field(default_factory=now)
    #: Differs after every restore, which numbers the shard's users anew.
    run_id: str = field(default_factory=lambda: secrets.token_hex(4))

    @property
    def queries(self) -> QueryQueue:
        return self.loop.queries

    @property
    def present(self) -> int:
        """The wall time. On the event clock, the time of the latest message applied, or 0 before any."""
        clock = self.loop.reader.clock
        reached = max((cursor.reached for cursor in clock.merge.cursors.values()), default=NEVER)
        return clock.present() or max(reached, 0)
