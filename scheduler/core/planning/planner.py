"""The work of one tick: update the estimates, then let the policy choose for everyone who needs it."""

from collections import Counter
from collections.abc import Generator, Iterator
from functools import partial
from itertools import compress
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from scheduler.core.arrays import NO_INTS, Bools, Floats, Ints, Longs, in_order_of, kernel, with_room
from scheduler.core.deliveries import ROW, Deliveries, Reason
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger, News
from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.planning import spacing_lp
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.estimators.base import Estimator
from scheduler.core.planning.parallel import Mapper, in_rounds
from scheduler.core.planning.paths.table import View
from scheduler.core.planning.pending_pairs import ANYTHING, PendingPairs
from scheduler.core.planning.policies.base import UNTIL_NEWS, Choice, Choose, Policy
from scheduler.core.planning.waking_hours import Window, choose_within, window_at
from scheduler.core.settings import Settings
from scheduler.core.units import FOREVER, NEVER

_ASLEEP = FOREVER
#: Fewer waste time on setting GLOP up, and more make each of its steps slower.
_USERS_PER_MODEL = 100
#: A tick's choice is handed over whenever it has grown to this, so that no step has to deliver it all.
_PAIRS_PER_PART = 4_000

_Decision: TypeAlias = tuple[Estimates, CurrentLoads, Window | None, Choice]


class Chosen(NamedTuple):
    """The pairs to deliver at a tick, by slot and then soonest first. The fields are as in `Estimates`."""

    slot: Ints
    claim: Ints
    risk: Floats
    wait: Ints

    @classmethod
    def join(cls, parts: list["Chosen"]) -> "Chosen":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Planner:
    """Skips a user until a share or a delivery concerns them, or the pause that their policy named ends."""

    def __init__(
        self, ledger: Ledger, settings: Settings, policy: Policy, estimator: Estimator, mapper: Mapper
    ) -> None:
        self.pending = PendingPairs(ledger, settings, settings.min_risk * estimator.screen, mapper)
        self._choose = cast(Choose, policy.choose)
        #: LPs so far, by the solver whose answer was used.
        self.lps: Counter[str] = Counter()
        self._ledger, self._network, self._settings = ledger, ledger.network, settings
        self._solves, self.estimator = policy.solves, estimator
        self._mapper = mapper if estimator.thread_safe else map
        #: The number of the tick that the estimates were last brought up to, and the claims shared after it.
        self._refreshed = NEVER
        self._ahead: list[Claim] = []
        #: By slot, the number of the tick at which to look again; and the lowest of those.
        self._wake: Longs = np.zeros(0, np.int64)
        self._first_wake = _ASLEEP

    @property
    def next_tick(self) -> int | None:
        """No tick before this number has anything to do."""
        if self._ahead:
            return NEVER
        return None if self._first_wake == _ASLEEP else self._first_wake

    @property
    def tick(self) -> int:
        """The number of the tick that is being closed, or was last."""
        return max(self._ledger.closed, self._refreshed)

    def wake(self, slots: Ints) -> None:
        self._wake = with_room(self._wake, self._network.slot_count, _ASLEEP)
        if len(slots):
            self._first_wake = NEVER
            _rouse(self._wake, slots)

    def refresh(self, news: News, tick: int) -> Iterator[None]:
        """Bring the estimates up to a tick. Yields between short slices, when events may be applied."""
        changes = dict.fromkeys(self._ahead, 0) | {
            claim: ANYTHING * lost for claim, lost in news.claims.items()
        }
        self._refreshed = tick
        self._ahead = [
            claim for claim in changes if not claim.forgotten and claim.ticks and claim.ticks[-1] > tick
        ]
        if news.edges or news.reguarded:
            edges, ends = self._edits(news)
            self.wake(self._network.slot_of[ends[0]])
            self.wake(self.estimator.disturbed_by(*edges))
            for found in self.pending.changed_by(edges, ends, list(changes), tick):
                for claim, change in found:
                    changes[claim] = changes.get(claim, 0) | change
                yield
        yield from map(self.wake, self.pending.update(changes, tick))

    def _edits(self, news: News) -> tuple[tuple[Ints, Ints], tuple[Ints, Ints]]:
        """The arguments of `PendingPairs.changed_by`. Guarding a user adds all their edges at once."""
        network, followed = self._network, self._network.follows.followees
        users, followees = (
            np.concatenate([NO_INTS, *(edges[end] for edges in news.edges)]) for end in (0, 1)
        )
        reguarded, places = followed.entries(np.concatenate([NO_INTS, *news.reguarded]))
        ends = np.concatenate([users, reguarded]), np.concatenate([followees, followed.rows.target[places]])
        mine = network.slot_of[ends[0]] != NO_SLOT
        return (users, followees), (ends[0][mine], ends[1][mine])

    def plan(self, tick: int) -> Iterator[Chosen | None]:
        """Let the policy choose, after a `refresh`.

        It yields after each short slice: None, or all that is chosen for some users.
        """
        if self._first_wake > tick:
            return
        awake = self._wake <= tick
        self._wake[awake] = _ASLEEP
        windows = self._leave_asleep(awake, tick) if self._settings.limits_interruptions else None
        view = self.pending.view(tick, self._settings.min_risk * self.estimator.screen)
        budget = self._settings.max_lps if self._solves and self._settings.solver == "glop" else 0
        parts: list[Chosen] = []
        decide = partial(self._decide, view, tick, windows)
        for results in in_rounds(self._mapper, decide, _blocks(view, awake)):
            for estimates, standing, window, (due, rest) in results:
                by_glop = yield from self._solve_again(estimates, standing, window, due, budget)
                budget -= by_glop
                if self._solves:
                    self.lps.update({"glop": by_glop, "closed-form": len(estimates.slots) - by_glop})
                until = np.where(rest == UNTIL_NEWS, _ASLEEP, rest + np.int64(tick))
                until[self.estimator.unsteady(estimates)] = tick + 1
                self._wake[estimates.slots] = np.minimum(self._wake[estimates.slots], until)
                pairs = np.flatnonzero(due)
                slot = estimates.slots[np.searchsorted(estimates.indptr, pairs, "right") - 1]
                parts.append(
                    Chosen(slot, estimates.claim[pairs], estimates.risk[pairs], estimates.wait[pairs])
                )
            if sum(len(part.slot) for part in parts) >= _PAIRS_PER_PART:
                yield Chosen.join(parts)
                parts = []
            yield None
        self._first_wake = int(self._wake.min(initial=_ASLEEP))
        if parts:
            yield Chosen.join(parts)

    def _leave_asleep(self, awake: Bools, tick: int) -> tuple[Ints, Window]:
        """Takes whoever may be sent nothing now out of `awake`. Returns the others, and their windows."""
        ledger, slots = self._ledger, np.flatnonzero(awake).astype(np.int32)
        window = window_at(ledger, self._settings, tick, self._network.user_of[slots], ledger.counts, slots)
        closed = window.room == 0
        awake[slots[closed]], self._wake[slots[closed]] = False, tick + window.opens[closed]
        return slots[~closed], window.some(~closed)

    def choose(
        self, estimates: Estimates, standing: CurrentLoads, window: Window | None, solve: spacing_lp.Solver
    ) -> Choice:
        if window is None:
            return self._choose(estimates, standing, self._settings, solve)
        return choose_within(self._choose, window, estimates, standing, self._settings, solve)

    def deliver(self, chosen: Chosen, now: int) -> Deliveries:
        """Prebunk what the policy chose, except where events overtook it while it was choosing."""
        ledger, network, tick = self._ledger, self._network, self._settings.tick
        pairs = np.flatnonzero(
            network.guarded[network.user_of[chosen.slot]] & ledger.may_interrupt(chosen.slot, now)
        )
        pairs = pairs[in_order_of(chosen.claim[pairs])]
        numbers, counts = np.unique(chosen.claim[pairs], return_counts=True)
        found = [self.pending.claims[number] for number in numbers.tolist()]
        active = np.array([claim is not None and not claim.forgotten for claim in found], np.bool_)
        claims = cast(list[Claim], list(compress(found, active)))
        pairs, counts = pairs[np.repeat(active, counts)], counts[active]
        places = np.repeat(np.arange(len(claims), dtype=np.int32), counts)
        new = ledger.settle(claims, places, chosen.slot[pairs])
        if ledger.outcomes:
            ledger.outcomes.scheduled(claims, places[new], chosen.slot[pairs[new]], now)

        owed, subject = np.zeros(len(chosen.slot), np.bool_), np.zeros(len(chosen.slot), np.int32)
        owed[pairs], subject[pairs], subjects = new, places, list(map(ledger.subject, claims))
        rows = np.zeros(np.count_nonzero(owed), ROW)
        rows["time"], rows["reason"], rows["subject"] = now, Reason.SCHEDULED, subject[owed]
        rows["risk"], rows["expected_exposure"] = chosen.risk[owed], now + chosen.wait[owed] * np.int64(tick)
        self.wake(chosen.slot)
        return ledger.send(subjects, rows, chosen.slot[owed], np.full(len(rows), now))

    def renew(self, slot: int | None = None) -> Iterator[None]:
        """Make even the unlikely pairs of one slot, or of all, right. Yields between short slices."""
        return map(self.wake, self.pending.renew(self.tick, slot))

    def estimates(self) -> Iterator[Estimates | None]:
        """Every pending pair at `tick`, however unlikely. Yields None between slices first."""
        yield from self.renew()
        tick = self.tick
        view, everyone = self.pending.view(tick, 0.0), np.ones(self._network.slot_count, np.bool_)
        for block in _blocks(view, everyone):
            yield self._refine(self.pending.estimates(view, *block), tick, 0.0)

    def _refine(self, rough: Estimates, tick: int, min_risk: float) -> Estimates:
        estimates = self.estimator.refine(rough, self.pending.claims, tick, min_risk)
        return estimates.aged(tick, self.pending.first_shared)

    def _decide(
        self, view: View, tick: int, windows: tuple[Ints, Window] | None, block: tuple[int, Bools]
    ) -> _Decision:
        """May run on another thread, so it writes to nothing."""
        estimates = self._refine(self.pending.estimates(view, *block), tick, self._settings.min_risk)
        standing = self._ledger.loads.at(estimates.slots, tick * self._settings.tick)
        window = windows[1].some(windows[0].searchsorted(estimates.slots)) if windows else None
        return estimates, standing, window, self.choose(estimates, standing, window, spacing_lp.closed_form)

    def _solve_again(
        self, estimates: Estimates, standing: CurrentLoads, window: Window | None, due: Bools, budget: int
    ) -> Generator[None, None, int]:
        """The closed form has ruled out the users with nothing due. GLOP decides for `budget` of the rest."""
        if not budget or not len(due):
            return 0
        users = np.flatnonzero(np.logical_or.reduceat(due, estimates.indptr[:-1]))[:budget]
        for start in range(0, len(users), _USERS_PER_MODEL):
            some = users[start : start + _USERS_PER_MODEL]
            (own, pairs), loads = estimates.some(some), CurrentLoads(*(column[some] for column in standing))
            due[pairs] = self.choose(own, loads, window and window.some(some), spacing_lp.glop).due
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
