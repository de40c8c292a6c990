"""The work of one tick: update the estimates, then let the policy choose for everyone who needs it."""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from scheduler.core.arrays import Bools, Floats, Ints, Longs, groups, kernel, with_room
from scheduler.core.deliveries import ROW, Deliveries, Reason, Subject
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.planning import spacing_lp
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.estimators.base import Estimator
from scheduler.core.planning.parallel import Mapper, in_rounds
from scheduler.core.planning.pending_pairs import PendingPairs, View
from scheduler.core.planning.policies.base import UNTIL_NEWS, Choice, Choose, Policy
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER

_ASLEEP = -NEVER


class Chosen(NamedTuple):
    """The pairs to deliver at a tick, by slot and then soonest first. The fields are a `Estimates`'s."""

    slot: Ints
    claim: Ints
    risk: Floats
    wait: Ints


class Planner:
    """Skips a user until a share or a delivery concerns them, or the pause that their policy named ends."""

    def __init__(
        self, ledger: Ledger, settings: Settings, policy: Policy, estimator: Estimator, mapper: Mapper
    ) -> None:
        self.pending = PendingPairs(ledger.network, settings, mapper)
        self.choose = cast(Choose, policy.choose)
        #: LPs so far, by the solver whose answer was used.
        self.lps: Counter[str] = Counter()
        #: The number of the tick that the estimates were last brought up to.
        self.refreshed = NEVER
        self._ledger, self._network, self._settings = ledger, ledger.network, settings
        self._solves, self._estimator = policy.solves, estimator
        self._mapper = mapper if estimator.thread_safe else map
        #: Claims whose weights are out of date. A dict, because a set has no order.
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
        view = self.pending.view(tick, self._settings.min_risk * self._estimator.screen)
        budget = self._settings.max_lps if self._solves and self._settings.solver == "glop" else 0
        parts = []
        for results in in_rounds(self._mapper, partial(self._decide, view, tick), _blocks(view, awake)):
            for estimates, standing, (due, rest) in results:
                by_glop = yield from self._solve_again(estimates, standing, due, budget)
                budget -= by_glop
                if self._solves:
                    self.lps.update({"glop": by_glop, "closed-form": len(estimates.slots) - by_glop})
                until = np.where(rest == UNTIL_NEWS, _ASLEEP, rest + np.int64(tick))
                until[self._estimator.unsteady(estimates)] = tick + 1
                self._wake[estimates.slots] = np.minimum(self._wake[estimates.slots], until)
                pairs = np.flatnonzero(due)
                slot = estimates.slots[np.searchsorted(estimates.indptr, pairs, "right") - 1]
                parts.append((slot, estimates.claim[pairs], estimates.risk[pairs], estimates.wait[pairs]))
            yield None
        self._first_wake = int(self._wake.min(initial=_ASLEEP))
        if parts:
            yield Chosen(*map(np.concatenate, zip(*parts, strict=True)))

    def deliver(self, chosen: Chosen, now: int) -> Deliveries:
        """Prebunk what the policy chose, except where events overtook it while it was choosing."""
        ledger, network, tick = self._ledger, self._network, self._settings.tick
        guarded = network.guarded[network.user_of[chosen.slot]]
        owed, subject = np.zeros(len(guarded), np.bool_), np.zeros(len(guarded), np.int32)
        subjects: list[Subject] = []
        for number, pairs in groups(chosen.claim):
            if (claim := self.pending.claims[number]) and not claim.forgotten:
                pairs = pairs[guarded[pairs]]
                owed[pairs], subject[pairs] = ledger.settle(claim, chosen.slot[pairs]), len(subjects)
                subjects.append(ledger.subject(claim))
        rows = np.zeros(np.count_nonzero(owed), ROW)
        rows["time"], rows["reason"], rows["subject"] = now, Reason.SCHEDULED, subject[owed]
        rows["risk"], rows["expected_exposure"] = chosen.risk[owed], now + chosen.wait[owed] * np.int64(tick)
        self.wake(chosen.slot[owed])
        return ledger.send(subjects, rows, chosen.slot[owed], np.full(len(rows), now))

    def estimates(self, tick: int, wanted: Bools) -> Iterator[Estimates]:
        """Every pending pair of the wanted slots, however unlikely."""
        view = self.pending.view(tick, 0.0)
        for block in _blocks(view, wanted):
            yield self._estimate(view, block, tick, 0.0)

    def _estimate(self, view: View, block: tuple[int, Bools], tick: int, min_risk: float) -> Estimates:
        rough = self.pending.estimates(view, *block)
        return self._estimator.refine(rough, self.pending.claims, tick, min_risk)

    def _decide(
        self, view: View, tick: int, block: tuple[int, Bools]
    ) -> tuple[Estimates, CurrentLoads, Choice]:
        """May run on another thread, so it writes to nothing."""
        estimates = self._estimate(view, block, tick, self._settings.min_risk)
        standing = self._ledger.loads.at(estimates.slots, tick * self._settings.tick)
        choice = self.choose(estimates, standing, self._settings, spacing_lp.closed_form)
        return estimates, standing, choice

    def _solve_again(
        self, estimates: Estimates, standing: CurrentLoads, due: Bools, budget: int
    ) -> Generator[None, None, int]:
        """The closed form has ruled out the users with nothing due. GLOP decides for `budget` of the rest."""
        if not budget or not len(due):
            return 0
        users = np.flatnonzero(np.logical_or.reduceat(due, estimates.indptr[:-1]))[:budget].tolist()
        for user in users:
            own = CurrentLoads(*(column[user : user + 1] for column in standing))
            choice = self.choose(estimates.user(user), own, self._settings, spacing_lp.glop)
            due[estimates.indptr[user] : estimates.indptr[user + 1]] = choice.due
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
