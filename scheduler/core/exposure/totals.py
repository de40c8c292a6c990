"""What an engine counts and sets aside, for its caller to report."""

from collections import Counter
from dataclasses import dataclass, field

from scheduler.core.events import Guard, Share


@dataclass
class Totals:
    """Running totals since the engine was made."""

    #: Events whose timestamp fell in a tick that had already closed, or was closing.
    late: int = 0
    #: Shares by users who are not in the network, and shares of retracted claims.
    unknown_users: int = 0
    retracted: int = 0
    #: Shares, follows, unfollows and profiles that named an erased user, and were dropped.
    erased: int = 0
    #: Claims whose prebunk content was dropped for lack of room.
    dropped_notes: int = 0
    #: Ticks that were computed. Idle ticks are skipped, and not counted.
    ticks: int = 0
    #: Linear programs solved, by the solver's name.
    lps: Counter[str] = field(default_factory=Counter)

    # The engine's `take_` methods empty these lists.

    #: The shares of new claims that were refused because `max_claims` claims were active.
    refused: list[Share] = field(default_factory=list)
    #: The guards that were dated before their user's latest opt-out.
    ignored: list[Guard] = field(default_factory=list)
    #: The claims whose content was dropped for lack of room.
    dropped: list[str] = field(default_factory=list)
