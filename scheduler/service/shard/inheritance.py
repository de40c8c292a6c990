"""A shard's first start after `reshard`: it takes in what the old shards left to it.

Each *part* of that is one old shard's state, for those of its users who are now ours. The old shards may have
stopped at different points of the input. So each part is restored into an engine of its own, which reads on
to the furthest of those points. Then the parts agree on everything but their users, and can be poured
together.

Nothing is sent until the result is stored whole. After a crash before that, it is all done again.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.network.live_graph import shard_of
from scheduler.core.units import NEVER
from scheduler.formats.state.checkpoints import Cursor
from scheduler.formats.state.pieces import decode_checkpoints
from scheduler.service.monitoring.metrics import Metrics
from scheduler.service.shard.memory import ShardMemory
from scheduler.service.shard.setup import ShardSetup
from scheduler.service.shard.takeover import reading
from scheduler.transport.kafka.checkpoint_log import CheckpointLog
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.link import POLL_SIZE, DeadLetter, Source, Writer
from scheduler.transport.messages import Messages


def take_in(setup: ShardSetup, cluster: Cluster, state: CheckpointLog, writer: Writer) -> ShardMemory:
    """Returns the shard's own memory, once that is stored."""
    lasts = {stored.part: stored for stored in state.stored() if stored.part}
    ends = [next(decode_checkpoints([stored[:2]])) for stored in lasts.values() if stored.data]
    whole, dead_letters = setup.new_memory(), list[DeadLetter]()
    whole.cursors = dict(sorted((item for end in ends for item in end.cursors.items()), key=_progress))
    whole.heard = max((end.heard for end in ends), default=NEVER)
    closed = max((end.state.closed for end in ends), default=NEVER)

    def states() -> Iterator[SavedLedger]:
        remembered: list[set[str]] = []
        for part, copies in groupby(state.stored(), attrgetter("part")):
            if not part:
                continue  # An earlier attempt at this was cut short.
            memory = setup.new_memory(part)
            memory.restore(decode_checkpoints(stored[:2] for stored in copies if stored.data), setup.beat)
            letters = _read_on(setup, cluster, memory, writer, whole.cursors, closed)
            dead_letters.extend(letters if part[0] == 0 else ())
            for owed in memory.outbox.drain():
                whole.outbox.enqueue(owed[shard_of(owed.names.texts(owed.rows["user"]), part[1]) == part[0]])
            remembered.append(set())
            for saved in memory.engine.snapshot():
                remembered[-1].update(claim.name for claim in saved.claims)
                yield replace(saved, forgotten=())
        # On the wall clock one part may have forgotten a claim a moment sooner, and with it who had the
        # prebunk.
        doubtful = set.union(*remembered) - set.intersection(*remembered)
        yield SavedLedger(False, True, NEVER, closed, NEVER, forgotten=sorted(doubtful))

    whole.outbox.enqueue(whole.engine.restore(states(), setup.beat))
    complete = False
    while not complete:
        checkpoint = whole.checkpoint(state.wants_snapshot)
        complete = checkpoint.state.complete
        writer.commit([], dead_letters if complete else [], checkpoint)
        setup.beat()
    return whole


def _progress(item: tuple[int, Cursor]) -> tuple[int, int]:
    return item[1].reset_at, item[1].offset


def _read_on(
    setup: ShardSetup,
    cluster: Cluster,
    memory: ShardMemory,
    writer: Writer,
    goal: Mapping[int, Cursor],
    closed: int,
) -> list[DeadLetter]:
    """Apply the input up to `goal`, and the ticks up to `closed`. The deliveries stay in the outbox."""
    unseen = replace(setup, metrics=Metrics())
    reported = unseen.metrics.shard_acquired(setup.index, memory.engine)
    with reading(cluster, setup.topology, memory.cursors, reported) as source:
        # The offsets of a topic that has since been created anew say nothing about this one.
        same = {
            n: cursor.offset
            for n, cursor in goal.items()
            if n in memory.cursors and cursor.topic_id in ("", memory.cursors[n].topic_id)
        }
        dead_letters = unseen.loop(memory, _UpTo(source, same), writer, reported).read_to_end()
    if setup.topology.clock == "event" and closed != NEVER:
        for deliveries in memory.engine.advance(closed * memory.engine.settings.tick):
            memory.outbox.add(deliveries)
    return dead_letters


class _UpTo:
    """A source as it was when it ended at these offsets."""

    finite = False

    def __init__(self, source: Source, ends: Mapping[int, int]) -> None:
        self._source, self.partitions, self.lag = source, source.partitions, source.lag
        # A partition that has been truncated since ends sooner.
        if (present := source.ends()) is None:
            raise ClusterError("not every partition of the input has a leader")
        self._ends = {number: min(ends.get(number, 0), present[number]) for number in source.partitions}

    @property
    def exhausted(self) -> bool:
        return self.positions() == self._ends

    def poll(self, wait: float, size: int = POLL_SIZE) -> list[Messages]:
        runs = (run[: run.before(self._ends[run[0].partition])] for run in self._source.poll(wait, size))
        return list(filter(None, runs))

    def hold(self, partitions: Collection[int]) -> None:
        self._source.hold(
            {*partitions, *(number for number, _ in self.positions().items() & self._ends.items())}
        )

    def positions(self) -> dict[int, int]:
        return {
            number: min(offset, self._ends[number]) for number, offset in self._source.positions().items()
        }

    def ends(self) -> Mapping[int, int]:
        return self._ends
