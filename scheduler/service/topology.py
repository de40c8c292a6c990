"""How the daemon is wired: its clock, pipes or Kafka topics, and group. Durations are in microseconds."""

from dataclasses import dataclass, field
from typing import BinaryIO, Literal

from scheduler.core.errors import InputError
from scheduler.core.units import SECOND
from scheduler.formats.messages.registry import Registry
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.state.pieces import ERASE_WITHIN
from scheduler.transport.kafka.cluster import Cluster


@dataclass(frozen=True)
class Topology:
    clock: Literal["wall", "event"] = "wall"
    #: With `clock="event"`, how long events are held back in case an idle partition sends earlier ones.
    idle_after: int = 2 * SECOND

    #: Without a cluster the daemon reads `input` and writes `output`: standard input and output if None.
    cluster: Cluster | None = None
    input: BinaryIO | None = None
    output: BinaryIO | None = None

    #: The options for parsing input messages, and the Schema Registry if they need one.
    reading: Reading = field(default=DEFAULT_READING, compare=False)
    registry: Registry | None = None

    input_topic: str = "shares"
    output_topic: str = "prebunks"
    claims_topic: str | None = None
    #: The consumer group, and the prefix of the daemon's own topics and transactional ids.
    group: str = "prebunk-scheduler"
    shards: int = 1
    #: How long a process may miss heartbeats before the group gives its shards to another.
    session_timeout: int = 8 * SECOND
    #: Whether this is a rehearsal, in which every delivery is marked.
    shadow: bool = False
    #: The time within which an erased id leaves the state topic.
    erase_within: int = ERASE_WITHIN

    def __post_init__(self) -> None:
        if self.erase_within < SECOND:
            raise InputError("erase-within must be 1s or longer")
        if self.cluster is None and self.shards > 1:
            raise InputError("--shards needs --bootstrap-servers: only Kafka can hand shards out")
        if self.cluster is None and self.claims_topic:
            raise InputError("--claims-topic needs --bootstrap-servers")
        if self.cluster and len(set(self.topics)) < len(self.topics):
            raise InputError(f"the daemon's topics must all differ: {', '.join(self.topics)}")

    def transactional_id(self, shard: int) -> str:
        return f"{self.group}.{shard}"

    @property
    def dead_letter_topic(self) -> str:
        return f"{self.group}.dead-letters"

    @property
    def state_topic(self) -> str:
        """The compacted topic of checkpoints, with one partition for each shard."""
        return f"{self.group}.state"

    @property
    def staging_topic(self) -> str:
        """The temporary copy of the state, which exists only during a `reshard` or an `import`."""
        return f"{self.group}.resharding"

    @property
    def topics(self) -> tuple[str, ...]:
        usual = self.input_topic, self.output_topic, self.dead_letter_topic, self.state_topic
        return (*usual, self.claims_topic) if self.claims_topic else usual
