"""What events have said of claims, active or not: that one is retracted, or what its prebunk says."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

from scheduler.core.events import Content

#: No fewer notes than this are kept, however low `Settings.max_claims` is.
LEAST_KEPT = 100_000


class Note(NamedTuple):
    #: When it was made or last mattered.
    time: int
    #: None if the claim is retracted.
    content: Content | None


class Notes(dict[str, Note]):
    """By claim."""

    def __init__(self, max_claims: int) -> None:
        super().__init__()
        self._limit = max(max_claims, LEAST_KEPT)

    def is_retracted(self, name: str) -> bool:
        return name in self and self[name].content is None

    def surplus(self, is_active: Callable[[str], object]) -> list[str]:
        """The notes that have not mattered for longest.

        Many go at once, since finding them takes a search.
        """
        if len(self) <= self._limit + self._limit // 16:
            return []
        idle = ((note.time, name) for name, note in self.items() if not is_active(name))
        return [name for _, name in heapq.nsmallest(len(self) - self._limit, idle)]
