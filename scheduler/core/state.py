"""What an engine must remember across a restart, with ids as text.

Estimates are not here: they follow exactly from the sharers and `rewired`. One type serves as a whole
snapshot and as the difference since the last one, so an engine is restored from a snapshot and the
differences after it. Any `State` may be cut into several, as long as `forgotten` goes in the first,
the order of rows is kept, and each piece of a claim repeats its name and times.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from scheduler.core.arrays import Doubles, Longs, Texts
from scheduler.core.events import Change


@dataclass(frozen=True, eq=False)
class ClaimState:
    """Rows to add to a claim."""

    name: str
    born: int
    last_shared: int
    sharers: Texts
    #: By sharer, the number of the tick that the share fell in.
    share_ticks: Longs
    #: Users who are owed nothing more for this claim: they were prebunked, or shared it.
    settled: Texts
    #: The user who shared it first.
    origin: str = ""


@dataclass(frozen=True, eq=False)
class LoadState:
    """By user, as of their last delivery. A later row replaces an earlier one."""

    users: Texts
    last: Longs
    load: Doubles
    peak: Doubles


@dataclass(frozen=True, eq=False)
class State:
    #: The latest time that the engine has reached.
    clock: int
    #: The number of the last closed tick, and of the last tick in which the network changed.
    closed: int
    rewired: int
    #: Users who are not in the graph file, in the order in which they were numbered.
    newcomers: Texts
    changes: Sequence[Change]
    #: Claims to drop before `claims` are added.
    forgotten: Sequence[str]
    #: Oldest first.
    claims: Sequence[ClaimState]
    loads: LoadState
