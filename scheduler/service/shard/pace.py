"""How large a commit grows, and how many queued deliveries share it with the fresh exposures.

Every queued one makes the commit longer, and so those exposures later. They get the time that a brief commit
has to spare, and a few places in any case. *Haste* gives them places in proportion to the fresh ones: when
they answer an exposure too, when no commit is brief anyway, and when they would otherwise never catch up.
"""

from scheduler.core.units import MINUTE, SECOND

#: While input is waiting, a commit gathers the deliveries that take so many seconds, within these bounds.
#: Much of its cost is for each claim that it touches, so a long one is cheaper by the delivery.
LONG, SMALLEST_BATCH, _LARGEST_BATCH = 0.3, 16_000, 64_000
#: The bounds of a slice of the queue.
_SHORTEST, _LONGEST = 500, 5_000
#: Seconds. A slice grows or shrinks towards commits of this length.
_BRIEF = 0.04
#: Usual haste is so many places for each fresh exposure.
_USUAL_HASTE, _MOST_HASTE = 0.5, 2.0
#: Haste grows with a backlog's age beyond this. Ages are in ticks, or in minutes if those are shorter.
_DUE = 0.75


class Pace:
    """Times are in seconds, on any one clock."""

    def __init__(self, tick: int, at: float) -> None:
        self._unit = min(tick, MINUTE) / SECOND
        self._slice, self._clear_at = 0, at
        self._took, self._haste = _BRIEF, 0.0
        self.batch = SMALLEST_BATCH

    @property
    def most(self) -> int:
        """Neither the fresh deliveries of a commit nor its slice of the queue are more than this."""
        return self.batch * 5 // 4

    def begin(self, rate: float) -> None:
        """Before gathering for a commit. The last one wrote so many deliveries a second."""
        self.batch = min(max(int(rate * LONG), SMALLEST_BATCH), _LARGEST_BATCH)

    def observe(self, at: float, *, last_commit: float, has_backlog: bool, is_behind: bool) -> None:
        """A backlog is a queue, a fan-out or an open tick. If input `is_behind`, no commit is brief."""
        if not has_backlog:
            self._slice, self._clear_at = 0, at
        lateness = (at - self._clear_at) / self._unit - _DUE
        self._took, self._haste = last_commit, min(max(lateness, _USUAL_HASTE * is_behind), _MOST_HASTE)

    def places(self, *, urgent: int, queued: int, has_exposures: bool) -> int:
        """For the queue, in the next commit."""
        if queued:
            growth = _BRIEF / max(self._took, _BRIEF / 2) if urgent else 2
            self._slice = min(max(int(growth * self._slice), _SHORTEST), _LONGEST)
        return max(self._slice, _SHORTEST) + int(urgent * max(self._haste, _USUAL_HASTE * has_exposures))
