"""The work of one tick: update the estimates, then let the policy choose for everyone who needs it."""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from scheduler.core import spacing
from scheduler.core.arrays import Bools, Floats, Ints, Longs, kernel, with_room
from scheduler.core.backlog import Backlog
from scheduler.core.claims import Claim
from scheduler.core.estimators.monte_carlo import SCREEN, MonteCarlo
from scheduler.core.load import Loads, Standing
from scheduler.core.network import Network
from scheduler.core.pending import Pending, View
from scheduler.core.policies.base import UNTIL_NEWS, Choice, Choose
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER
from scheduler.core.work import Mapper, in_rounds

_ASLEEP = -NEVER


class Chosen(NamedTuple):
    """The pairs to deliver at a tick, by slot and then soonest first. The fields are a `Backlog`'s."""

    slot: Ints
    claim: Ints
    risk: Floats
    wait: Ints


class Planner:
    """Looks only at users who are awake: news concerns them, or the rest their policy allowed is over."""

    def __init__(
        self, network: Network, loads: Loads, settings: Settings, choose: Choose, solves: bool, mapper: Mapper
    ) -> None:
        self.pending = Pending(network, settings, mapper)
        self.choose = choose
        #: LPs so far, by the solver whose answer was used.
        self.lps: Counter[str] = Counter()
        #: The number of the tick that the estimates were last brought up to.
        self.refreshed = NEVER
        self._network, self._loads, self._settings, self._solves = network, loads, settings, solves
        self._sampler = MonteCarlo(network, settings) if settings.estimator == "monte-carlo" else None
        self._mapper = map if self._sampler else mapper
        #: Claims whose columns are out of date. A dict for its order.
        self._stale: dict[Claim, None] = {}
        #: By slot, the number of the tick at which to look again; and the lowest of those.
        self._wake: Longs = np.zeros(0, np.int64)
        self._first_wake = _ASLEEP

    @property
    def next_tick(self) -> int | None:
        """No tick before this number has anything to do."""
        if self._stale:
            return NEVER
        return None if self._first_wake == _ASLEEP else self._first_wake

    def note(self, claims: Iterable[Claim]) -> None:
        """These claims gained a sharer, settled a slot or were forgotten, or the network changed."""
        self._stale.update(dict.fromkeys(claims))

    def wake(self, slots: Ints) -> None:
        self._wake = with_room(self._wake, self._network.slot_count, _ASLEEP)
        if len(slots):
            self._first_wake = NEVER
            _rouse(self._wake, slots)

    def refresh(self, tick: int, rewired: int) -> Iterator[None]:
        """Bring the estimates up to a tick. Yields between short slices, when events may be applied."""
        stale, self._stale = list(self._stale), {}
        self.refreshed, ahead = tick, rewired > tick
        self.note(claim for claim in stale if ahead or max(claim.by_tick, default=NEVER) > tick)
        for slots in self.pending.update(stale, tick, min(rewired, tick)):
            self.wake(slots)
            yield

    def plan(self, tick: int) -> Iterator[Chosen | None]:
        """Let the policy choose, after a `refresh`. Yields None between slices, and any choice last."""
        if self._first_wake > tick:
            return
        awake = self._wake <= tick
        self._wake[awake] = _ASLEEP
        view = self._view(tick, self._settings.min_risk)
        budget = self._settings.max_lps if self._solves and self._settings.solver == "glop" else 0
        parts = []
        for results in in_rounds(self._mapper, partial(self._decide, view, tick), _blocks(view, awake)):
            for backlog, standing, (due, rest) in results:
                by_glop = yield from self._solve_again(backlog, standing, due, budget)
                budget -= by_glop
                if self._solves:
                    self.lps.update({"glop": by_glop, "closed-form": len(backlog.slots) - by_glop})
                until = np.where(rest == UNTIL_NEWS, _ASLEEP, rest + np.int64(tick))
                if self._sampler:
                    until[self._sampler.unsteady(backlog)] = tick + 1
                self._wake[backlog.slots] = np.minimum(self._wake[backlog.slots], until)
                pairs = np.flatnonzero(due)
                slot = backlog.slots[np.searchsorted(backlog.indptr, pairs, "right") - 1]
                parts.append((slot, backlog.claim[pairs], backlog.risk[pairs], backlog.wait[pairs]))
            yield None
        self._first_wake = int(self._wake.min(initial=_ASLEEP))
        if parts:
            yield Chosen(*map(np.concatenate, zip(*parts, strict=True)))

    def backlogs(self, tick: int, wanted: Bools) -> Iterator[Backlog]:
        """Every pending pair of the wanted slots, however unlikely."""
        view = self._view(tick, 0.0)
        for block in _blocks(view, wanted):
            yield self._refined(self.pending.backlog(view, *block), tick, 0.0)

    def _view(self, tick: int, min_risk: float) -> View:
        return self.pending.view(tick, min_risk * SCREEN if self._sampler else min_risk)

    def _refined(self, backlog: Backlog, tick: int, min_risk: float) -> Backlog:
        return (
            self._sampler.refine(backlog, self.pending.claims, tick, min_risk) if self._sampler else backlog
        )

    def _decide(self, view: View, tick: int, block: tuple[int, Bools]) -> tuple[Backlog, Standing, Choice]:
        """May run on another thread, so it writes to nothing."""
        backlog = self._refined(self.pending.backlog(view, *block), tick, self._settings.min_risk)
        standing = self._loads.at(backlog.slots, tick * self._settings.tick)
        choice = self.choose(backlog, standing, self._settings, spacing.closed_form)
        return backlog, standing, choice

    def _solve_again(
        self, backlog: Backlog, standing: Standing, due: Bools, budget: int
    ) -> Generator[None, None, int]:
        """The closed form has ruled out the users with nothing due. GLOP decides for `budget` of the rest."""
        if not budget or not len(due):
            return 0
        users = np.flatnonzero(np.logical_or.reduceat(due, backlog.indptr[:-1]))[:budget].tolist()
        for user in users:
            own = Standing(*(column[user : user + 1] for column in standing))
            choice = self.choose(backlog.user(user), own, self._settings, spacing.glop)
            due[backlog.indptr[user] : backlog.indptr[user + 1]] = choice.due
            yield
        return len(users)


def _blocks(view: View, wanted: Bools) -> list[tuple[int, Bools]]:
    """Each block that has a wanted slot: its first slot, and its part of `wanted`."""
    size = view.slots_per_block
    starts = range(0, len(wanted) if len(view.numbers) else 0, size)
    return [(start, wanted[start : start + size]) for start in starts if wanted[start : start + size].any()]


@kernel
def _rouse(wake: Longs, slots: Ints) -> None:
    for slot in slots:
        wake[np.uint32(slot)] = NEVER
