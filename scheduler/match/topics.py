"""How `match` writes to Kafka, and what it keeps in its compacted topic, `GROUP.reviews`.

claim NAME      the `Claim`
moment          when the catalogue was last taken up, written after all the claims that it changed
partition N     the `Progress` of that partition of the posts
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import msgspec

from scheduler.core.errors import InputError
from scheduler.core.events import Prebunk, Retract, Share
from scheduler.formats.messages.codec import encode_event
from scheduler.formats.state.checkpoints import Cursor
from scheduler.match.claims import Claim
from scheduler.transport.kafka.clients.base import ClusterError, Producer
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.kafka.source import KafkaSource
from scheduler.transport.messages import Message

CLAIM, MOMENT, PARTITION = b"claim ", b"moment", b"partition "


class Progress(msgspec.Struct):
    """Every post before `cursor` has been matched against every link that was known by `moment`."""

    cursor: Cursor
    moment: int = 0


@dataclass(frozen=True)
class Topics:
    cluster: Cluster
    posts: str
    events: str
    group: str

    @property
    def reviews(self) -> str:
        return f"{self.group}.reviews"

    def send(self, producer: Producer, events: Sequence[Share | Prebunk | Retract]) -> None:
        """The key is the claim, even for a share. It then follows its claim's words in one partition."""
        if events:
            producer.send_many(
                self.events, list(map(encode_event, events)), [e.claim.encode() for e in events]
            )

    def store(self, producer: Producer, key: bytes, value: Claim | Progress | int) -> None:
        producer.send(self.reviews, msgspec.json.encode(value), key, 0)


class Stored:
    """The topic `GROUP.reviews`, as far as it has been read. `on_claim` gets each name, old and new claim."""

    def __init__(
        self, source: KafkaSource, on_claim: Callable[[str, Claim, Claim], None] = lambda *_: None
    ) -> None:
        self._source, self._on_claim = source, on_claim
        self.claims: dict[str, Claim] = {}
        self.progress: dict[int, Progress] = {}
        self.moment = 0
        source.start({})

    def catch_up(self, heartbeat: Callable[[], None] = lambda: None) -> None:
        if (ends := self._source.end_offsets()) is None:
            raise ClusterError("the topic of reviews has no leader")
        while self._source.positions()[0] < ends[0]:
            self.read(0.1)
            heartbeat()

    def read(self, wait: float = 0) -> bool:
        """Read what is at hand. Returns whether there was anything."""
        batches = self._source.poll(wait)
        for message in (message for batch in batches for message in batch):
            try:
                self._apply(message)
            except ValueError as error:
                raise InputError(
                    f"offset {message.offset} of the topic of reviews is not ours: {error}"
                ) from None
        return bool(batches)

    def _apply(self, message: Message) -> None:
        key, value = message.key or b"", message.value or b""
        if key.startswith(CLAIM):
            name, claim = key.removeprefix(CLAIM).decode(), msgspec.json.decode(value or b"{}", type=Claim)
            self._on_claim(name, self.claims.get(name, Claim()), claim)
            self.claims[name] = claim
        elif key.startswith(PARTITION):
            self.progress[int(key.removeprefix(PARTITION))] = msgspec.json.decode(value, type=Progress)
        elif key == MOMENT:
            self.moment = int(value)
