"""Converts an imported checkpoint to the tick, clock and input topic of the group that imported it."""

from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Longs
from scheduler.core.ledger.saved import SavedCounts, SavedLedger, SavedLoads
from scheduler.core.units import NEVER
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.state.pieces import Identity, Origin


def converted(checkpoint: ShardCheckpoint, origin: Origin, group: Identity, input_id: str) -> ShardCheckpoint:
    if origin.shadow:
        checkpoint = replace(checkpoint, state=_with_nothing_sent(checkpoint.state), queued=(), owed=0)
    if not origin.read_from(group.input_topic, input_id):
        checkpoint = replace(checkpoint, cursors={}, watermark=NEVER)
    state = checkpoint.state
    if origin.tick != group.tick:
        state = _with_tick(state, origin.tick, group.tick)
    if (origin.clock, group.clock) == ("event", "wall"):
        # The events' time may be long past. Every claim would expire at once, and its prebunks could repeat.
        renewed = [
            each._replace(last_shared=max(each.last_shared, origin.exported_at)) for each in state.claims
        ]
        state = replace(state, claims=renewed)
    return replace(checkpoint, state=state)


def _with_nothing_sent(state: SavedLedger) -> SavedLedger:
    """A restore applies all shares again, which settles their sharers and prebunks whoever they expose."""
    return replace(
        state,
        removed={name: pairs for name, pairs in state.removed.items() if name == "held"},
        added={name: pairs for name, pairs in state.added.items() if name == "held"},
        loads=SavedLoads(),
        counts=SavedCounts(),
        fan_outs=(),
        rate=None,
    )


def _with_tick(state: SavedLedger, old: int, new: int) -> SavedLedger:
    """With tick numbers for ticks of `new` microseconds, where they were for ticks of `old`."""
    closed = NEVER if state.closed_tick == NEVER else state.closed_tick * old // new
    open_tick = max(closed + 1, -(-state.clock // new))

    def renumbered(ticks: Longs) -> Longs:
        """The new tick in which each old one ends. No later than the open tick, in which new events fall."""
        return np.where(ticks == NEVER, NEVER, np.minimum(-(-ticks * old // new), open_tick))

    bases = renumbered(np.array([claim.base for claim in state.claims], np.int64)).tolist()
    return replace(
        state,
        closed_tick=closed,
        graph_change_tick=int(renumbered(np.array([state.graph_change_tick]))[0]),
        claims=[claim._replace(base=base) for claim, base in zip(state.claims, bases, strict=True)],
        share_ticks=renumbered(state.share_ticks),
    )
