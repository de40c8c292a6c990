"""Deliveries, the engine's output: one by one, and as columns."""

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
    concat_records,
    from_buffers,
    take_rows,
    texts,
)
from scheduler.core.events import Content
from scheduler.core.network.ids import IdTable
from scheduler.core.splicing import spliced

#: The size of the hash that a delivery's id spells in hex.
_ID_BYTES = 12


class Reason(IntEnum):
    EXPOSED = 0
    EARLY = 1
    SCHEDULED = 2

    @property
    def label(self) -> str:
        return self.name.lower()


class Subject(NamedTuple):
    """A claim as it stood when a prebunk for it went out."""

    claim: str
    #: The date of the claim's first share. A claim that is forgotten and shared again has a new one.
    first_shared: int
    content: Content | None


class Delivery(NamedTuple):
    """One prebunk for one user."""

    id: str
    user: str
    claim: str
    time: int
    reason: Reason
    #: If exposed: the followee whose share exposed the user.
    followee: str | None
    #: If scheduled: the chance that the claim ever exposes the user, and an early estimate of when.
    risk: float | None
    expected_exposure: int | None
    content: Content | None
    #: False in the user's quiet hours, or over their daily cap: to be shown, and not pushed.
    interrupt: bool = True


#: `user` and `followee` are numbers in `Deliveries.names`; `subject` is a place in `Deliveries.subjects`.
#: `followee` means something only if exposed, and `risk` and `expected_exposure` only if scheduled.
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
        """One or more outputs of one engine, in order, as one."""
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

    def ids(self, users: Texts) -> Texts:
        """Each row's id: the same for a user and a claim in every run, under any policy.

        `users` has each row's user as text.
        """
        subjects, lengths = self.rows["subject"], pc.utf8_length(users).cast(pa.string())
        dates = texts([f"{subject.first_shared}:" for subject in self.subjects])
        claims = texts([subject.claim for subject in self.subjects])
        keys = spliced(len(self), (dates, subjects), lengths, ":", users, (claims, subjects))
        digests = [blake2b(key, digest_size=_ID_BYTES).digest() for key in as_bytes(keys)]
        return from_buffers(np.arange(len(self) + 1) * 2 * _ID_BYTES, hexlify(b"".join(digests)))

    def __iter__(self) -> Iterator[Delivery]:
        reasons = list(Reason)
        for start in range(0, len(self), 16_384):
            part = self[start : start + 16_384]
            rows, users = part.rows, self.names.texts(part.rows["user"])
            columns = part.ids(users).to_pylist(), users.to_pylist(), self.names.strings(rows["followee"])
            for row, id_, user, followee in zip(rows.tolist(), *columns, strict=True):
                time, _, subject, code, _, risk, expected, silent = row
                claim, _, content = self.subjects[subject]
                reason = reasons[code]
                scheduled = reason is Reason.SCHEDULED
                yield Delivery(
                    id_,
                    user,
                    claim,
                    time,
                    reason,
                    followee if reason is Reason.EXPOSED else None,
                    round(risk, 4) if scheduled else None,
                    expected if scheduled else None,
                    content,
                    not silent,
                )
