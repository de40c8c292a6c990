"""Whether the input is still the log that a cursor was taken in, and where to go on from if it is not.

A topic that was created anew has another id, and is read from its start. A partition that lost its tail
has a leader epoch that ends too soon, and is read from there, so that nothing is applied a second time.

What follows such a break may be old events, written again. Most do no harm, but a `guard` would undo a
later opt-out. So the cursor keeps the time that had been reached, and guards up to that time are ignored.
"""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from scheduler.formats.state.checkpoints import Cursor
from scheduler.transport.kafka.clients.base import Place, Probe


class Break(NamedTuple):
    cause: Literal["recreated", "truncated", "deleted"]
    place: Place
    #: The offset that was to be read next, and the one to read instead.
    wanted: int
    resume: int

    def __str__(self) -> str:
        if self.cause == "deleted":
            return (
                f"INPUT LOST: offsets {self.wanted} to {self.resume - 1} of {self.place} were deleted before "
                "they were read, and prebunks for their exposures will never be sent. Give the topic a "
                "longer retention."
            )
        if self.cause == "recreated":
            news = f"{self.place.topic} was deleted and created anew. What was unread in the old one is lost"
        else:
            news = f"{self.place} was truncated below offset {self.wanted}, so some input may be lost"
        return (
            f"INPUT RESET: {news}. Reading goes on from offset {self.resume}, and ignores any guard event "
            "that is no newer than what had been read."
        )


def recreation(topic: str, topic_id: str, cursors: Mapping[int, Cursor]) -> Break | None:
    """A partition that only the old topic had may keep its cursor, so one in the new topic settles it."""
    stored = {cursor.topic_id for cursor in cursors.values()} - {""}
    return (
        Break("recreated", Place(topic, 0), 0, 0) if topic_id and stored and topic_id not in stored else None
    )


def find_breaks(probe: Probe, topic: str, cursors: Mapping[int, Cursor]) -> dict[int, Break | None]:
    """Within one topic, by partition. One that cannot answer is left out."""
    places = {Place(topic, partition): cursor for partition, cursor in cursors.items()}
    starts, ends = probe.offsets(places, "start"), probe.offsets(places, "end")
    epochs = {place: cursor.epoch for place, cursor in places.items() if cursor.epoch >= 0}
    epoch_ends = probe.epoch_ends(epochs)
    found: dict[int, Break | None] = {}
    for place in starts.keys() & ends.keys() - (epochs.keys() - epoch_ends.keys()):
        wanted, shared = places[place].offset, epoch_ends.get(place, -1)
        # Without an epoch, what was written since a truncation cannot be told from what we have read.
        intact = shared if shared >= 0 else ends[place]
        if intact < wanted:
            found[place.partition] = Break("truncated", place, wanted, intact)
        elif wanted < starts[place]:
            found[place.partition] = Break("deleted", place, wanted, starts[place])
        else:
            found[place.partition] = None
    return found


def restart(cursor: Cursor, offset: int, read: Iterable[Cursor]) -> None:
    """Move `cursor` over a break. `read` are the cursors whose events might come again after it."""
    cursor.reset_at = max(max(one.reached, one.reset_at) for one in read)
    cursor.offset, cursor.epoch = offset, -1
