"""Detects that a stored offset is no longer valid in the input topic, and finds the offset to resume at.

A topic that was created anew has another id, and is read from its start. A partition that lost its tail
has a leader epoch that ends too soon, and is read from there, so that nothing is applied a second time.

What follows such a break may be old events, written again. They undo no opt-out, because the engine ignores
a `guard` that is dated before one.
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple

from scheduler.formats.state.checkpoints import Cursor
from scheduler.transport.kafka.clients.base import TopicPartition

if TYPE_CHECKING:
    from scheduler.transport.kafka.clients.kafka_python_probe import Probe


class InputBreak(NamedTuple):
    cause: Literal["recreated", "truncated", "deleted"]
    tp: TopicPartition
    #: The offset that was to be read next, and the one to read instead.
    wanted: int
    resume: int

    def __str__(self) -> str:
        if self.cause == "deleted":
            return (
                f"INPUT LOST: offsets {self.wanted} to {self.resume - 1} of {self.tp} were deleted before "
                "they were read, and prebunks for their exposures will never be sent. Give the topic a "
                "longer retention."
            )
        if self.cause == "recreated":
            cause = f"{self.tp.topic} was deleted and created anew. What was unread in the old one is lost"
        else:
            cause = f"{self.tp} was truncated below offset {self.wanted}, so some input may be lost"
        return f"INPUT RESET: {cause}. Reading goes on from offset {self.resume}."


def find_recreation(topic: str, topic_id: str, cursors: Mapping[int, Cursor]) -> InputBreak | None:
    """A break if no cursor has the topic's id. The cursor of a partition that is gone keeps the old id."""
    stored = {cursor.topic_id for cursor in cursors.values()} - {""}
    is_new = topic_id and stored and topic_id not in stored
    return InputBreak("recreated", TopicPartition(topic, 0), 0, 0) if is_new else None


def find_breaks(probe: "Probe", topic: str, cursors: Mapping[int, Cursor]) -> dict[int, InputBreak | None]:
    """By partition, its truncation or loss to retention, or None. One that cannot answer is left out."""
    partitions = {TopicPartition(topic, partition): cursor for partition, cursor in cursors.items()}
    starts, ends = probe.offsets(partitions, "start"), probe.offsets(partitions, "end")
    epochs = {tp: cursor.epoch for tp, cursor in partitions.items() if cursor.epoch >= 0}
    epoch_ends = probe.epoch_ends(epochs)
    found: dict[int, InputBreak | None] = {}
    for tp in starts.keys() & ends.keys() - (epochs.keys() - epoch_ends.keys()):
        wanted, epoch_end = partitions[tp].offset, epoch_ends.get(tp, -1)
        # Without an epoch, what was written since a truncation cannot be told from what we have read.
        intact = epoch_end if epoch_end >= 0 else ends[tp]
        if intact < wanted:
            found[tp.partition] = InputBreak("truncated", tp, wanted, intact)
        elif wanted < starts[tp]:
            found[tp.partition] = InputBreak("deleted", tp, wanted, starts[tp])
        else:
            found[tp.partition] = None
    return found


def reset_cursor(cursor: Cursor, offset: int, read: Iterable[Cursor]) -> None:
    """Move `cursor` to `offset` after a break, and note the time that the cursors in `read` had reached."""
    cursor.reset_at = max(max(one.reached, one.reset_at) for one in read)
    cursor.offset, cursor.epoch = offset, -1
