"""Decoded input in arrays. An *entry* is a message with its event, producer's watermark or decoding error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Longs, concat_records, take_rows
from scheduler.core.errors import InputError
from scheduler.core.events import KINDS, SHARE, Activity, Event, Frequent, Share, Step, recorded_order
from scheduler.core.units import NEVER
from scheduler.formats.messages.fields import LinkShare, Mark
from scheduler.transport.messages import Messages

Decoded: TypeAlias = Event | LinkShare | Mark | InputError
Objects: TypeAlias = NDArray[np.object_]

#: The kinds of entry after those of `Activity`: a rare event (such as a retraction), the share of a link,
#: a producer's watermark, and a message that could not be decoded.
RARE, LINK, MARK, ERROR = range(len(KINDS), len(KINDS) + 4)
_KINDS = KINDS | {LinkShare: LINK, Mark: MARK}
#: An entry's sort key when partitions are merged. `at`: the latest event time so far in its partition.
#: `late`: the out-of-order events there since `at` last rose. `tied`: whether user and claim break ties.
RANK = np.dtype([("at", np.int64), ("late", np.int64), ("tied", np.bool_)])


@dataclass(frozen=True, eq=False)
class Entries:
    """A batch of entries, one row each. Slices share the batch's arrays, so never write to an array."""

    messages: Messages
    #: A row for every entry. Any kind from `RARE` on fills in only its user, claim and time.
    events: Activity
    #: The decoded object of each entry of a kind from `RARE` on, and None for the others.
    others: Objects
    ranks: NDArray[Any]

    @classmethod
    def of_activity(cls, messages: Messages, events: Activity) -> "Entries":
        return cls(messages, events, np.empty(len(messages), object), np.zeros(len(messages), RANK))

    @classmethod
    def of(cls, messages: Messages, decoded: Sequence[Decoded]) -> "Entries":
        kinds = [ERROR if isinstance(one, InputError) else _KINDS.get(type(one), RARE) for one in decoded]
        events = replace(Activity.of([*map(_as_row, decoded)]), kinds=np.array(kinds, np.uint8))
        others = [one if kind >= RARE else None for one, kind in zip(decoded, kinds, strict=True)]
        return replace(cls.of_activity(messages, events), others=np.fromiter(others, object, len(others)))

    @classmethod
    def join(cls, parts: Sequence["Entries"]) -> "Entries":
        if len(parts := [part for part in parts if len(part)]) < 2:
            return parts[0] if parts else NO_ENTRIES
        return cls(
            Messages.join([part.messages for part in parts]),
            Activity.join([part.events for part in parts]),
            np.concatenate([part.others for part in parts]),
            concat_records([part.ranks for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.messages)

    def __getitem__(self, rows: slice | Longs) -> "Entries":
        messages = self.messages[rows]
        if isinstance(rows, slice) and len(messages) == len(self):
            return self
        return Entries(messages, self.events[rows], self.others[rows], take_rows(self.ranks, rows))

    def where(self, wanted: Bools) -> "Entries":
        return self if wanted.all() else self[np.flatnonzero(wanted)]

    @property
    def timestamps(self) -> Longs:
        return self.messages.timestamps

    @property
    def merge_times(self) -> Longs:
        times: Longs = self.ranks["at"]
        return times

    @property
    def is_event(self) -> Bools:
        return self.events.kinds < MARK

    def rows_of(self, kind: int) -> list[int]:
        rows: list[int] = np.flatnonzero(self.events.kinds == kind).tolist()
        return rows

    def event(self, row: int) -> Decoded:
        found: Decoded = self.others[row] or next(iter(self.events[row : row + 1]))
        return found

    def in_order(self) -> "Entries":
        """The entries in a stable sort by rank."""
        at, late, tied = (self.ranks[name] for name in ("at", "late", "tied"))
        rises, grows = np.diff(at), np.diff(late)
        is_level = (rises == 0) & (grows == 0) & ~(tied[1:] | tied[:-1])
        if ((rises > 0) | ((rises == 0) & (grows > 0)) | is_level).all():
            return self
        keys: dict[str, Any] = {"at": at.copy(), "late": late.copy()}
        if tied.any():
            has_claim = tied & ((self.events.kinds == SHARE) | (self.events.kinds >= RARE))
            keys["user"] = pc.if_else(tied.copy(), self.events.users, "")
            keys["claim"] = pc.if_else(has_claim, self.events.objects, "")
        order = pc.sort_indices(pa.table(keys), [(name, "ascending") for name in keys])
        return self[order.to_numpy().astype(np.int64)]

    def steps(self) -> Iterator[tuple[Step, Longs]]:
        """Yield each run of frequent events, and each rare one, with its record timestamps."""
        events, start = self.where(self.is_event), 0  # Links must be resolved into shares of claims by now.
        for row in (*events.rows_of(RARE), len(events)):
            if start < row:
                yield events[start:row].events, events.timestamps[start:row]
            if row < len(events):
                yield events.others[row], events.timestamps[row : row + 1]
            start = row + 1


def _as_row(decoded: Decoded) -> Frequent:
    """What `Activity` cannot hold becomes a share with the same sort key."""
    if isinstance(decoded, Frequent):
        return decoded
    time, user, claim = (NEVER, "", "") if isinstance(decoded, InputError) else recorded_order(decoded)
    return Share(user, claim, time)


NO_ENTRIES = Entries.of(Messages.of([]), [])
