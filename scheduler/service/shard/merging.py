"""A shard's first start after `reshard` or `import`: it merges the states that were copied to it.

Each *part* is one old shard's state, for those of its users who are now ours. The old shards may have stopped
at different points of the input. So each part is restored into an engine of its own, which reads on to the
furthest of those points. Then the parts agree on everything but their users, and can be merged. A single part
is restored straight into the shard's engine.

Parts that read another input topic cannot catch up. `import` then adds the *common part*, a copy of the one
that had read furthest. It is merged last, and the result has every part's claims, opt-outs and retractions.

Nothing is sent until the result is stored whole. After a crash before that, it is all done again.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import cast

from scheduler.core.ledger.saved import SavedEdges, SavedErasures, SavedLedger
from scheduler.core.network.live_graph import ShardId, shard_of
from scheduler.core.units import NEVER
from scheduler.formats.state.checkpoints import Cursor, ShardCheckpoint
from scheduler.formats.state.pieces import COMMON_PART, Identity, Stored, decode_checkpoints
from scheduler.service.group_state import erasure_key, topic_id
from scheduler.service.monitoring.metrics import Metrics, ShardMetrics
from scheduler.service.shard.converting import converted
from scheduler.service.shard.setup import ShardSetup
from scheduler.service.shard.state import ShardState
from scheduler.transport.bounded_source import BoundedSource
from scheduler.transport.interfaces import Commit, DeadLetter, Writer
from scheduler.transport.kafka.checkpoint_log import CheckpointLog
from scheduler.transport.kafka.cluster import Cluster

#: No delivery waits behind the merge's checkpoints, so they carry this many times the usual rows.
_SNAPSHOT_SPEED = 32


class Merger:
    def __init__(
        self, setup: ShardSetup, cluster: Cluster, log: CheckpointLog, heartbeat: Callable[[], None]
    ) -> None:
        self._setup, self._cluster, self._log, self._heartbeat = setup, cluster, log, heartbeat
        self._key = partial(erasure_key, cluster, log, heartbeat)
        self._input_id = topic_id(cluster, setup.topology.input_topic)
        self._dead_letters: list[DeadLetter] = []
        #: By part, its last checkpoint.
        self._ends = {stored.part: stored for stored in log.stored() if stored.part}

    def run(self, merged: ShardState, writer: Writer) -> None:
        """Merge the log's parts into the new state `merged`, and commit it."""
        if len(self._ends) == 1:
            for part, copies in self._parts():
                merged.restore(self._decoded(copies))
                _move_owed(merged, merged, part)
        else:
            due = merged.engine.state.restore(self._ledgers(merged), self._heartbeat, merged.present)
            merged.outbox.enqueue(due)
        if COMMON_PART in self._ends:  # A part that was behind has decided without knowing every opt-out.
            merged.outbox.amend(partial(merged.engine.recheck, now=merged.engine.clock))
        complete = False
        while not complete:
            checkpoint = merged.checkpoint(self._log.wants_snapshot, _SNAPSHOT_SPEED)
            complete = checkpoint.state.complete
            writer.commit(Commit([], self._dead_letters if complete else [], checkpoint))
            self._heartbeat()

    def _parts(self) -> Iterator[tuple[ShardId, Iterable[Stored]]]:
        """Each part with its checkpoints, the common part last. Any with no part are from a failed merge."""
        for is_common in (False, True) if COMMON_PART in self._ends else (False,):
            for part, copies in groupby(self._log.stored(), attrgetter("part")):
                if part and (part == COMMON_PART) == is_common:
                    yield part, copies

    def _decoded(self, copies: Iterable[Stored]) -> Iterator[ShardCheckpoint]:
        group = cast(Identity, self._log.identity)
        for origin, same in groupby(copies, attrgetter("origin")):
            for checkpoint in decode_checkpoints(stored[:2] for stored in same if stored.data):
                yield converted(checkpoint, origin, group, self._input_id) if origin else checkpoint

    def _ledgers(self, merged: ShardState) -> Iterator[SavedLedger]:
        """Catch each part up and yield its engine's state. Also moves its unsent deliveries to `merged`."""
        ends = [next(self._decoded([stored])) for stored in self._ends.values() if stored.data]
        merged.cursors = dict(sorted((item for end in ends for item in end.cursors.items()), key=_progress))
        merged.watermark = max((end.watermark for end in ends), default=NEVER)
        closed_tick, clock = max((end.state.closed_tick for end in ends), default=NEVER), NEVER
        last_shared: dict[str, int] = {}
        remembered: list[set[str]] = []
        for part, copies in self._parts():
            state = self._setup.new_state(part, self._heartbeat, self._key)
            state.restore(self._decoded(copies))
            letters = self._catch_up(state, merged.cursors, closed_tick)
            self._dead_letters += letters if part[0] == 0 else ()
            _move_owed(state, merged, part)
            clock, is_outdated = max(clock, state.engine.clock), self._is_outdated(part)
            remembered.append(set())
            for saved in state.engine.state.snapshot(_SNAPSHOT_SPEED):
                for claim in saved.claims:
                    remembered[-1].add(claim.name)
                    last_shared[claim.name] = max(claim.last_shared, last_shared.get(claim.name, NEVER))
                if len(remembered) > 1:  # Parts that could not catch up may use one serial for two claims.
                    saved = replace(saved, claims=[claim._replace(serial=None) for claim in saved.claims])
                if is_outdated:
                    saved = replace(saved, edges=SavedEdges(), erasures=SavedErasures(), pauses={})
                yield replace(saved, forgotten=())
        # One part may have expired a claim a moment sooner, and forgotten who had its prebunk. Such a claim
        # is forgotten in all parts.
        in_some = last_shared.keys() - set.intersection(*remembered)
        expired = [name for name in in_some if last_shared[name] + self._setup.settings.claim_ttl <= clock]
        yield SavedLedger(False, True, NEVER, closed_tick, NEVER, forgotten=sorted(expired))

    def _is_outdated(self, part: ShardId) -> bool:
        """Whether the common part has read all that this one has, whose follows and pauses are then old."""
        if part == COMMON_PART or COMMON_PART not in self._ends:
            return False
        common, own = self._ends[COMMON_PART].cursors(), self._ends[part].cursors()
        return all(cursor.offset <= common.get(number, Cursor(0)).offset for number, cursor in own.items())

    def _catch_up(
        self, state: ShardState, cursors: Mapping[int, Cursor], closed_tick: int
    ) -> list[DeadLetter]:
        """Advance one part to the furthest offsets and tick of any part. Returns its dead letters."""
        setup, unreported = self._setup, ShardMetrics(Metrics(), self._log.partition, state.engine)
        with setup.open_input(self._cluster, state, unreported) as source:
            # The offsets of a topic that has since been created anew say nothing about this one.
            goal = {
                number: cursor.offset
                for number, cursor in cursors.items()
                if number in state.cursors and cursor.topic_id in ("", state.cursors[number].topic_id)
            }
            reader = setup.new_reader(state, BoundedSource(source, goal), unreported)
            reader.read_to_end()
        if closed_tick != NEVER:
            state.collect(reader.clock.close_ticks_until(closed_tick * setup.settings.tick))
        return reader.dead_letters


def _move_owed(source: ShardState, target: ShardState, part: ShardId) -> None:
    """Move the unsent deliveries that are for the part's users, and drop those of other shards."""
    for owed in source.outbox.drain():
        target.outbox.enqueue(owed[shard_of(owed.names.texts(owed.rows["user"]), part[1]) == part[0]])


def _progress(item: tuple[int, Cursor]) -> tuple[int, int]:
    """Sort key for (partition, read position): furthest last. A position after a topic reset is furthest."""
    return item[1].reset_at, item[1].offset
