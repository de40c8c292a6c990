"""The shards that this process serves, as the admin routes see them."""

from collections.abc import Callable, Sequence

from scheduler.admin.answers import Answer
from scheduler.service.monitoring.health import Health
from scheduler.service.shard.served import ServedShard
from scheduler.service.topology import Topology


class Shards:
    def __init__(self, topology: Topology, health: Health) -> None:
        self.topology, self.health = topology, health
        #: `Daemon.served`, once there is a daemon: the server is up before the graph is loaded.
        self.served: Callable[[], list[ServedShard]] = list

    def some(self) -> list[ServedShard]:
        """The served shards. Raises `ConnectionError` if there is none."""
        if shards := self.served():
            return shards
        raise ConnectionError(f"this process serves no shard just now: {self.problem([])}")

    def problem(self, served: Sequence[ServedShard]) -> str | None:
        return self.health.why_unready() or (None if served else "it stands by, and another process works")

    def covering(self, shards: Sequence[ServedShard]) -> Answer:
        """The fields that say which shards an answer is from."""
        answered, total = [shard.index for shard in shards], self.topology.shards
        return {"shards": {"answered": answered, "total": total}, "complete": len(answered) == total}
