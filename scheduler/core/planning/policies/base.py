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

UNTIL_WOKEN = 2**31 - 1


class Choice(NamedTuple):
    #: By pair of the estimates: deliver it at this tick.
    due: Bools
    #: By user: the ticks, from 1, until something could be due if no share or delivery concerns them.
    #: It only saves work, so it must never be too long. Without news, risks only fall and waits only grow.
    sleep: Ints


#: Must decide for each user from that user's rows alone, or shards would disagree.
Choose: TypeAlias = Callable[[Estimates, CurrentLoads, Settings, Solver], Choice]


@dataclass(frozen=True)
class Policy:
    #: Deliver the moment a claim comes in reach.
    on_reach: bool = False
    #: Picks from the pending claims at each tick. Without it, nothing is estimated.
    choose: Choose | None = None
    #: Whether `choose` calls its solver.
    solves: bool = False
