"""A shard's first start after `reshard`: it merges the states that were copied from the old shards.

Each *part* is one old shard's state, for those of its users who are now ours. The old shards may have stopped
at different points of the input. So each part is restored into an engine of its own, which reads on to the
furthest of those points. Then the parts agree on everything but their users, and can be merged.

Nothing is sent until the result is stored whole. After a crash before that, it is all done again.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import attrgetter

from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.network.live_graph import shard_of
from scheduler.core.units import NEVER
from scheduler.formats.state.checkpoints import Cursor
from scheduler.formats.state.pieces import decode_checkpoints
from scheduler.service.group_state import erasure_key
from scheduler.service.monitoring.metrics import Metrics, ShardMetrics
from scheduler.service.shard.setup import ShardSetup
from scheduler.service.shard.state import ShardState
from scheduler.transport.bounded_source import BoundedSource
from scheduler.transport.interfaces import Commit, DeadLetter, Writer
from scheduler.transport.kafka.checkpoint_log import CheckpointLog
from scheduler.transport.kafka.cluster import Cluster


def merge_old_shards(
    setup: ShardSetup, cluster: Cluster, log: CheckpointLog, writer: Writer, heartbeat: Callable[[], None]
) -> ShardState:
    """Merge the parts in `log` into one state, commit that state, and return it."""
    last_of_part = {stored.part: stored for stored in log.stored() if stored.part}
    ends = [next(decode_checkpoints([stored[:2]])) for stored in last_of_part.values() if stored.data]
    key = partial(erasure_key, cluster, log, heartbeat)
    merged, dead_letters = setup.new_state((log.partition, setup.topology.shards), key), list[DeadLetter]()
    merged.cursors = dict(sorted((item for end in ends for item in end.cursors.items()), key=_progress))
    merged.watermark = max((end.watermark for end in ends), default=NEVER)
    closed_tick = max((end.state.closed_tick for end in ends), default=NEVER)

    def catch_up(state: ShardState) -> list[DeadLetter]:
        """Advance one part to the furthest offsets and tick of any part. Returns its dead letters."""
        unreported = ShardMetrics(Metrics(), log.partition, state.engine)
        with setup.open_input(cluster, state, unreported) as source:
            # The offsets of a topic that has since been created anew say nothing about this one.
            goal = {
                number: cursor.offset
                for number, cursor in merged.cursors.items()
                if number in state.cursors and cursor.topic_id in ("", state.cursors[number].topic_id)
            }
            reader = setup.new_reader(state, BoundedSource(source, goal), unreported, heartbeat)
            reader.read_to_end()
        if closed_tick != NEVER:
            state.collect(reader.clock.close_ticks_until(closed_tick * setup.settings.tick), heartbeat)
        return reader.dead_letters

    def ledgers() -> Iterator[SavedLedger]:
        """Catch each part up and yield its engine's state. Also moves its unsent deliveries to `merged`."""
        remembered: list[set[str]] = []
        for part, copies in groupby(log.stored(), attrgetter("part")):
            if not part:
                continue  # These records are from an earlier merge that was interrupted.
            state = setup.new_state(part, key)
            state.restore(decode_checkpoints(stored[:2] for stored in copies if stored.data), heartbeat)
            letters = catch_up(state)
            dead_letters.extend(letters if part[0] == 0 else ())
            for owed in state.outbox.drain():
                merged.outbox.enqueue(owed[shard_of(owed.names.texts(owed.rows["user"]), part[1]) == part[0]])
            remembered.append(set())
            for saved in state.engine.state.snapshot():
                remembered[-1].update(claim.name for claim in saved.claims)
                yield replace(saved, forgotten=())
        # On the wall clock one part may have expired a claim a moment sooner, and forgotten who had its
        # prebunk. Such a claim is forgotten in all parts.
        expired_in_some = set.union(*remembered) - set.intersection(*remembered)
        yield SavedLedger(False, True, NEVER, closed_tick, NEVER, forgotten=sorted(expired_in_some))

    merged.outbox.enqueue(merged.engine.state.restore(ledgers(), heartbeat))
    complete = False
    while not complete:
        checkpoint = merged.checkpoint(log.wants_snapshot)
        complete = checkpoint.state.complete
        writer.commit(Commit([], dead_letters if complete else [], checkpoint))
        heartbeat()
    return merged


def _progress(item: tuple[int, Cursor]) -> tuple[int, int]:
    """Sort key for (partition, read position): furthest last. A position after a topic reset is furthest."""
    return item[1].reset_at, item[1].offset
