"""The engine's output. A `Delivery` is one prebunk for one user, and `Deliveries` is a batch in an array."""

from binascii import hexlify
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from scheduler.core.arrays import (
    Bools,
    Longs,
    Texts,
    as_bytes,
    batches,
    concat_records,
    from_buffers,
    take_rows,
    texts,
)
from scheduler.core.events import Content
from scheduler.core.network.ids import IdTable
from scheduler.core.splicing import spliced

#: A delivery's id is a hash of this many bytes, written in hex.
_ID_BYTES = 12


class Reason(IntEnum):
    #: Sent at once, because someone whom the user follows has shared the claim.
    EXPOSED = 0
    #: Sent at once by the `early` policy, because a sharer is 2 to `horizon` follow-hops from the user. A
    #: scheduled prebunk that is still unsent when the user's quiet hours begin also becomes `EARLY`.
    EARLY = 1
    #: Chosen by the policy at a tick, ahead of an expected exposure.
    SCHEDULED = 2

    @property
    def label(self) -> str:
        return self.name.lower()


class Subject(NamedTuple):
    """What a delivery is about: a claim, with the content that it had when the delivery was decided."""

    claim: str
    #: The timestamp of the claim's first share. A claim that expires and is shared again gets a new one.
    first_shared: int
    content: Content | None


class Delivery(NamedTuple):
    id: str
    user: str
    claim: str
    time: int
    reason: Reason
    #: If exposed: the followee whose share exposed the user, unless that is withheld or no longer known.
    followee: str | None
    #: If scheduled: the chance that the claim ever exposes the user, and an early estimate of when.
    risk: float | None
    expected_exposure: int | None
    content: Content | None
    #: If false, as in the user's quiet hours: show the prebunk, but send no notification.
    interrupt: bool = True
    #: With `max_rate`: what a push is worth.
    priority: float | None = None


#: A `Delivery` as an array row; `silent` is `not interrupt`. `user` and `followee` index `Deliveries.names`,
#: and `subject` indexes `Deliveries.subjects`. Ignore the fields that do not apply to the row's reason. A
#: negative `followee` is not shown. `decided` is the engine's time of the decision, and `posted` is when the
#: share that caused it was made. A `priority` of 0 is not shown.
ROW = np.dtype(
    [
        ("time", np.int64),
        ("user", np.int32),
        ("subject", np.int32),
        ("reason", np.int8),
        ("followee", np.int32),
        ("risk", np.float32),
        ("expected_exposure", np.int64),
        ("silent", np.bool_),
        ("decided", np.int64),
        ("posted", np.int64),
        ("priority", np.float64),
    ]
)


@dataclass(frozen=True, eq=False)
class Deliveries:
    """Deliveries as an array of `ROW`s, in the order they were decided."""

    names: IdTable
    subjects: Sequence[Subject]
    rows: NDArray[Any]

    @classmethod
    def none(cls, names: IdTable) -> "Deliveries":
        return cls(names, (), np.zeros(0, ROW))

    @classmethod
    def join(cls, parts: Sequence["Deliveries"]) -> "Deliveries":
        """Concatenate one or more batches, which must come from the same engine."""
        if len(parts) == 1:
            return parts[0]
        rows = concat_records([part.rows for part in parts])
        shifts = np.cumsum([0, *(len(part.subjects) for part in parts[:-1])], dtype=np.int32)
        rows["subject"] += np.repeat(shifts, [len(part) for part in parts])
        return cls(parts[-1].names, [subject for part in parts for subject in part.subjects], rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | Bools | Longs) -> "Deliveries":
        return replace(self, rows=take_rows(self.rows, rows))

    def without_followees(self, hidden: Bools | bool = True) -> "Deliveries":
        """These deliveries with no followee named in the `hidden` rows. Equal followees stay equal."""
        if not (changed := hidden & self.names_followee).any():
            return self
        rows = self.rows.copy()
        rows["followee"][changed] = ~rows["followee"][changed]
        return replace(self, rows=rows)

    @property
    def names_followee(self) -> Bools:
        return np.asarray((self.rows["reason"] == Reason.EXPOSED) & (self.rows["followee"] >= 0))

    def ids(self, users: Texts) -> Texts:
        """Each row's id, a repeatable hash of its user (as text in `users`), claim and `first_shared`."""
        subjects, lengths = self.rows["subject"], pc.utf8_length(users).cast(pa.string())
        dates = texts([f"{subject.first_shared}:" for subject in self.subjects])
        claims = texts([subject.claim for subject in self.subjects])
        keys = spliced(len(self), (dates, subjects), lengths, ":", users, (claims, subjects))
        digests = [blake2b(key, digest_size=_ID_BYTES).digest() for key in as_bytes(keys)]
        return from_buffers(np.arange(len(self) + 1) * 2 * _ID_BYTES, hexlify(b"".join(digests)))

    def __iter__(self) -> Iterator[Delivery]:
        reasons = list(Reason)
        for part in batches(self, 16_384):
            rows, users = part.rows, self.names.texts(part.rows["user"])
            followees = iter(self.names.strings(rows["followee"][part.names_followee]))
            columns = part.ids(users).to_pylist(), users.to_pylist(), part.names_followee.tolist()
            for row, id_, user, names_followee in zip(rows.tolist(), *columns, strict=True):
                time, _, subject, code, _, risk, expected, silent, *_, priority = row
                claim, _, content = self.subjects[subject]
                reason = reasons[code]
                scheduled = reason is Reason.SCHEDULED
                yield Delivery(
                    id_,
                    user,
                    claim,
                    time,
                    reason,
                    next(followees) if names_followee else None,
                    round(risk, 4) if scheduled else None,
                    expected if scheduled else None,
                    content,
                    not silent,
                    priority or None,
                )
