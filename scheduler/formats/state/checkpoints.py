"""What a checkpoint holds, in any version."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import msgspec

from scheduler.core.deliveries import Deliveries
from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.units import NEVER


class Cursor(msgspec.Struct):
    """How far an input partition has been applied."""

    #: The next message's offset.
    offset: int
    #: The time at which the partition's last applied message was merged with the other partitions.
    reached: int = NEVER
    #: The time of its latest mark: the producer's promise to send nothing more at or before then.
    promised: int = NEVER
    #: Whether the partition's producer writes marks, and if so whether it has ended its stream.
    marks: Literal["none", "open", "ended"] = "none"
    #: The leader epoch of the message before `offset`, and the id of the topic that it was in, if known.
    epoch: int = -1
    topic_id: str = ""
    #: The value of `reached` when the partition was last truncated or created anew.
    reset_at: int = NEVER


@dataclass(frozen=True, eq=False)
class ShardCheckpoint:
    """What one transaction adds to a shard's state."""

    state: SavedLedger
    cursors: Mapping[int, Cursor]
    #: Deliveries to append to the outbox.
    queued: Sequence[Deliveries]
    #: How many deliveries at the end of the outbox are still unsent, once `queued` is appended.
    owed: int
    #: On the wall clock: all input that was written by then has been applied.
    watermark: int = NEVER
