"""Deliveries, the engine's output: one by one, and as columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Longs, concat_records, take_rows
from scheduler.core.events import Content
from scheduler.core.network.ids import IdTable

#: The most deliveries that are turned into Python objects at once.
_ROWS_AS_OBJECTS = 16_384


class Reason(IntEnum):
    EXPOSED = 0
    EARLY = 1
    SCHEDULED = 2

    @property
    def label(self) -> str:
        return self.name.lower()


_REASONS = np.fromiter(Reason, object)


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

    def __iter__(self) -> Iterator[Delivery]:
        for start in range(0, len(self), _ROWS_AS_OBJECTS):
            yield from map(Delivery, *self[start : start + _ROWS_AS_OBJECTS].columns())

    def columns(self) -> list[list[Any]]:
        """For each field of `Delivery`, in order, a list of every row's value."""
        rows, users = self.rows, self.names.strings(self.rows["user"])
        subjects = [self.subjects[index] for index in rows["subject"].tolist()]
        exposed, scheduled = rows["reason"] == Reason.EXPOSED, rows["reason"] == Reason.SCHEDULED
        return [
            list(map(_delivery_id, users, subjects)),
            users,
            [subject.claim for subject in subjects],
            rows["time"].tolist(),
            _REASONS[rows["reason"]].tolist(),
            _only_where(exposed, self.names.strings(rows["followee"][exposed])),
            _only_where(scheduled, rows["risk"][scheduled].astype(np.float64).round(4).tolist()),
            _only_where(scheduled, rows["expected_exposure"][scheduled].tolist()),
            [subject.content for subject in subjects],
            (~rows["silent"]).tolist(),
        ]


def _delivery_id(user: str, subject: Subject) -> str:
    """An id that is the same in every run, whichever policy delivers the prebunk and whenever."""
    key = f"{subject.first_shared}:{len(user)}:{user}{subject.claim}"
    return blake2b(key.encode(), digest_size=12).hexdigest()


def _only_where(present: Bools, values: list[Any]) -> list[Any]:
    """A column with the values in the rows where they are `present`, and None in the others."""
    column = np.full(len(present), None)
    column[present] = np.fromiter(values, object, len(values))
    return list(column.tolist())
