"""A source that ends at given offsets."""

from collections.abc import Collection, Mapping

from scheduler.transport.interfaces import POLL_SIZE, Source
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.messages import Messages


class BoundedSource:
    finite = False

    def __init__(self, source: Source, ends: Mapping[int, int]) -> None:
        self._source, self.partitions, self.lag = source, source.partitions, source.lag
        # A partition may have been truncated since `ends` was stored. It then ends at its present end.
        if (present := source.end_offsets()) is None:
            raise ClusterError("not every partition of the input has a leader")
        self._ends = {number: min(ends.get(number, 0), present[number]) for number in source.partitions}

    @property
    def exhausted(self) -> bool:
        return self.positions() == self._ends

    def poll(self, wait: float, size: int = POLL_SIZE) -> list[Messages]:
        batches = (
            batch[: batch.count_before(self._ends[batch[0].partition])]
            for batch in self._source.poll(wait, size)
        )
        return list(filter(None, batches))

    def set_paused(self, partitions: Collection[int]) -> None:
        finished = (p for p, offset in self.positions().items() if offset == self._ends[p])
        self._source.set_paused({*partitions, *finished})

    def positions(self) -> dict[int, int]:
        return {p: min(offset, self._ends[p]) for p, offset in self._source.positions().items()}

    def end_offsets(self) -> Mapping[int, int]:
        return self._ends
