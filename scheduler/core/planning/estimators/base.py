"""What an estimator is. It starts from the risks and waits that the path weights give, which err high."""

from collections.abc import Sequence
from typing import Protocol

from scheduler.core.arrays import Bools, Ints
from scheduler.core.ledger.claims import Claim
from scheduler.core.planning.estimates import Estimates


class Estimator(Protocol):
    """Must estimate for each user from the graph and the sharers alone, or shards would disagree."""

    #: It is shown the pairs that the path weights put at this part of `min_risk` or more.
    screen: float
    #: Whether `refine` may run in several threads at once.
    thread_safe: bool

    def refine(
        self, rough: Estimates, claims: Sequence[Claim | None], tick: int, min_risk: float
    ) -> Estimates:
        """The same pairs with its own figures, less any under `min_risk`. `claims` decodes `rough.claim`."""

    def disturbed_by(self, users: Ints, followees: Ints) -> Ints:
        """These edges were edited.

        Returns the slots whose figures that may change where no path weight does.
        """

    def unsteady(self, estimates: Estimates) -> Bools:
        """By user: whether a wait may shrink although nothing happens. They are looked at every tick."""
