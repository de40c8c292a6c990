"""The interface of a policy, which chooses the prebunks to send before the user is exposed.

The engine always prebunks on exposure, whatever the policy chooses, so no policy can break the guarantee.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from scheduler.core.arrays import Bools, Ints
from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.spacing_lp import Solver
from scheduler.core.settings import Settings

#: The `sleep` of a user for whom nothing can become due without a new event.
UNTIL_WOKEN = 2**31 - 1


class Choice(NamedTuple):
    #: For each (user, claim) pair in the `Estimates`: whether to deliver it at this tick.
    due: Bools
    #: By user: the ticks (at least 1) until something could be due, if no share or delivery affects them. The
    #: planner skips the user until then, so never overstate it. Meanwhile risks only fall and waits grow.
    sleep: Ints


#: A policy's function. It must decide for each user from that user's rows alone, or shards would disagree.
Choose: TypeAlias = Callable[[Estimates, CurrentLoads, Settings, Solver], Choice]


@dataclass(frozen=True)
class Policy:
    #: Deliver as soon as someone within `horizon` hops upstream of the user has shared the claim.
    on_reach: bool = False
    #: The function that picks from the pending claims at each tick. Without one, nothing is estimated.
    choose: Choose | None = None
    #: Whether `choose` calls the `Solver` of the spacing linear program that it is given.
    solves: bool = False
