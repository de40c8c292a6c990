"""What a policy is.

The engine prebunks on exposure whatever the policy does, so no policy can break the guarantee. A policy
only chooses what goes out sooner.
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
    #: By pair of the estimates: deliver it at this tick.
    due: Bools
    #: By user: the ticks, at least 1, until something could be due if no share or delivery affects them. The
    #: planner skips the user until then, so it must never be too long. Meanwhile risks only fall and waits
    #: only grow.
    sleep: Ints


#: A policy's function. It must decide for each user from that user's rows alone, or shards would disagree.
Choose: TypeAlias = Callable[[Estimates, CurrentLoads, Settings, Solver], Choice]


@dataclass(frozen=True)
class Policy:
    #: Deliver as soon as someone within `horizon` hops upstream of the user has shared the claim.
    on_reach: bool = False
    #: The function that picks from the pending claims at each tick. Without one, nothing is estimated.
    choose: Choose | None = None
    #: Whether `choose` calls its solver.
    solves: bool = False
