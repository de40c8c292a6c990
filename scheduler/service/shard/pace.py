"""How many queued deliveries share a commit with the fresh exposures.

Every one of them makes the commit longer, and so the exposures later. They get the time that a brief commit
has to spare, and a few places in any case. More than that is theirs only when it harms nobody, or when they
would otherwise never catch up.
"""

from scheduler.core.units import MINUTE, SECOND

#: The bounds of a slice of the queue.
_SHORTEST, _LONGEST = 500, 5_000
#: Seconds. A slice grows or shrinks towards commits of this length.
_BRIEF = 0.04
#: As a backlog goes from the one age to the other, it comes to get a place for every two fresh exposures. The
#: ages are in ticks, or in minutes if those are shorter.
_DUE, _OVERDUE = 0.75, 1.25


class Pace:
    """Times are in seconds, on any one clock."""

    def __init__(self, tick: int, at: float) -> None:
        self._unit = min(tick, MINUTE) / SECOND
        self._slice, self._clear_at = 0, at
        self._took, self._haste = _BRIEF, 0.0

    def observe(self, at: float, *, last_commit: float, has_backlog: bool, is_behind: bool) -> None:
        """A backlog is a queue, a fan-out or an open tick. While input `is_behind`, no commit is brief."""
        if not has_backlog:
            self._slice, self._clear_at = 0, at
        lateness = ((at - self._clear_at) / self._unit - _DUE) / (_OVERDUE - _DUE)
        self._took, self._haste = last_commit, 1 if is_behind else min(max(lateness, 0), 1)

    def places(self, *, urgent: int, queued: int) -> int:
        """For the queue, in the next commit."""
        if queued:
            growth = _BRIEF / max(self._took, _BRIEF / 2) if urgent else 2
            self._slice = min(max(int(growth * self._slice), _SHORTEST), _LONGEST)
        return max(self._slice, _SHORTEST) + int(self._haste * urgent / 2)
