"""The work of one tick: update the estimates, then let the policy choose for each user who is awake.

A *slot* is the index of a user whom this shard guards, and a *block* a range of slots. A *pair* is a user and
a pending claim. A user *sleeps* while nothing can be due. Events may be applied between *slices* of work.
"""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from scheduler.core.arrays import NO_INTS, Bools, Doubles, Ints, batches, distinct, groups
from scheduler.core.ledger.change_logs import UnplannedWrites
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.planning import spacing_lp
from scheduler.core.planning.delivering import DuePairs
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.estimators.base import Estimator
from scheduler.core.planning.parallel import Mapper, round_size, run_sliced
from scheduler.core.planning.paths.table import View
from scheduler.core.planning.pending_pairs import ANYTHING, PendingPairs
from scheduler.core.planning.policies.base import UNTIL_WOKEN, Choice, Choose, Policy
from scheduler.core.planning.preferring import above_price, keep_last_push
from scheduler.core.planning.ramps import Ramps
from scheduler.core.planning.wake_schedule import WakeSchedule
from scheduler.core.planning.waking_hours import Window, choose_within, window_at
from scheduler.core.slices import Sliced
from scheduler.core.units import FOREVER, NEVER

#: Users in one GLOP model. Smaller models repeat the set-up; larger ones slow each pivot.
_USERS_PER_MODEL = 100


class _Decision(NamedTuple):
    """What the policy was shown for one block of users, and what it chose."""

    estimates: Estimates
    loads: CurrentLoads
    window: Window | None
    choice: Choice


class Planner:
    def __init__(
        self, ledger: Ledger, policy: Policy, estimator: Estimator, mapper: Mapper, lps: Counter[str]
    ) -> None:
        """`lps` counts the users' spacing linear programs (LPs), by the solver whose answer was used."""
        self._ledger, self._network, self._settings = ledger, ledger.network, ledger.settings
        self._policy, self.estimator, self._lps = policy, estimator, lps
        self._mapper = mapper if estimator.thread_safe else map
        self._min_path_risk = ledger.settings.min_risk * estimator.prefilter
        self.pending = PendingPairs(ledger, self._min_path_risk, mapper)
        self.schedule = WakeSchedule(ledger.network)
        #: The claims with a share after the last tick's end, which the next tick has to update.
        self._shared_later: list[Claim] = []
        #: The claims whose `likely` set has members. None until the first tick, as a restore may fill any.
        self._likely: list[Claim] | None = None
        self._ramps: Ramps | None = None

    @property
    def next_tick(self) -> int:
        """The number of the first tick that may have work to do, or `FOREVER` if none has."""
        is_ramping = NEVER < self._ledger.clock < self._ledger.claims.ramps_end + self._settings.tick
        return NEVER if self._shared_later or self._likely or is_ramping else self.schedule.first_tick

    def update_estimates(self, writes: UnplannedWrites, tick: int) -> Iterator[None]:
        """Bring the estimates up to a tick. Yields between short slices, when events may be applied."""
        changes = dict[Claim, int]()
        touched, self._shared_later = [*self._shared_later, *writes.claims], []
        for claims in batches(touched, self._settings.limits.claims_per_slice):
            new = {c: ANYTHING * writes.claims.get(c, False) for c in claims if c not in changes}
            self._shared_later += [c for c in new if not c.forgotten and c.ticks and c.ticks[-1] > tick]
            changes |= new
            yield
        if writes.edges or writes.guard_changes:
            edited, into_guarded = self._edited_edges(writes)
            self.schedule.wake(self._network.slot_of[into_guarded[0]])
            self.schedule.wake(self.estimator.invalidate_edges(*edited))
            for found in self.pending.changed_by(edited, into_guarded, list(changes), tick):
                for claim, change in found:
                    changes[claim] = changes.get(claim, 0) | change
                yield
        self.schedule.wake((yield from self.pending.update(changes, tick)))
        if self._settings.daily_cap is not None:
            yield from self._record_likely(tick)

    def plan(self, tick: int, low_latency: bool) -> Iterator[DuePairs | None]:
        """Run the policy, after `update_estimates`. Each slice yields None, or some users' due pairs."""
        settings, parts = self._settings, list[DuePairs]()
        self._ramps = None
        if (tick - 1) * settings.tick < self._ledger.claims.ramps_end:
            self._ramps = Ramps(self._network, self.pending.claims, tick * settings.tick)
            self.schedule.wake(self._network.guarded_slots())
        if self.schedule.first_tick > tick:
            return
        awake = self.schedule.take_awake(tick)
        windows = self._open_windows(awake, tick) if settings.limits_interruptions else None
        glop_budget = settings.max_lps if self._policy.solves and settings.solver == "glop" else 0
        rate = self._ledger.interruptions.rate
        harms = (yield from self._harms()) if rate or self._ledger.ranks_by_harm else np.zeros(0)
        view = self.pending.view(tick, self._min_path_risk)
        price = rate.price(tick * settings.tick) if rate else None
        decide = partial(self._decide, view, tick, windows, harms, price)
        for blocks in batches(_blocks(view, awake), round_size(self._mapper)):
            for decision in (yield from run_sliced(self._mapper, decide, blocks)):
                glop_budget -= yield from self._solve_with_glop(decision, glop_budget)
                parts.append(self._due_pairs_and_sleep(decision, tick))
            is_full = sum(len(part.slot) for part in parts) >= settings.limits.deliveries_per_tick_slice
            if is_full and not rate:  # Under `max_rate` all users' pairs compete, so they go in one batch.
                yield from self._flush_due_pairs(parts, may_split=low_latency)
            yield None
        self.schedule.update_first_tick()
        if parts:
            yield from self._flush_due_pairs(parts, may_split=low_latency and not rate)

    def choose(
        self, estimates: Estimates, loads: CurrentLoads, window: Window | None, solve: spacing_lp.Solver
    ) -> Choice:
        """The policy's choice, fitted to the quiet hours and daily caps of `window` if there is one."""
        choose = cast(Choose, self._policy.choose)
        if window is None:
            return choose(estimates, loads, self._settings, solve)
        return choose_within(choose, window, estimates, loads, self._settings, solve)

    def rebuild_outdated(self, slot: int | None = None) -> Iterator[None]:
        """Recompute, in slices, the low risks that graph edits left stale: for `slot`, or for all if None."""
        self.schedule.wake((yield from self.pending.rebuild_outdated(slot)))

    def estimates(self) -> Iterator[Estimates | None]:
        """Every pair that is pending at the latest tick, however unlikely. Yields None between slices."""
        yield from self.rebuild_outdated()
        tick = self._ledger.latest_tick
        view, everyone = self.pending.view(tick, 0.0), np.ones(self._network.slot_count, np.bool_)
        for block in _blocks(view, everyone):
            yield self._refine((yield from self.pending.estimates(view, *block)), tick, 0.0)

    def _edited_edges(self, writes: UnplannedWrites) -> tuple[tuple[Ints, Ints], tuple[Ints, Ints]]:
        """(Followers, followees) of all edited edges, and of the changed edges into this shard's users."""
        network, followed = self._network, self._network.follows.followees
        users = np.concatenate([NO_INTS, *(users for users, _ in writes.edges)])
        followees = np.concatenate([NO_INTS, *(followees for _, followees in writes.edges)])
        # Guarding or unguarding a user counts as changing all of their edges.
        switched, places = followed.entries(np.concatenate([NO_INTS, *writes.guard_changes]))
        ends = np.concatenate([users, switched]), np.concatenate([followees, followed.rows.target[places]])
        is_ours = network.slot_of[ends[0]] != NO_SLOT
        return (users, followees), (ends[0][is_ours], ends[1][is_ours])

    def _record_likely(self, tick: int) -> Iterator[None]:
        """Store each claim's `likely` set, which exposures read until the next tick, and wake its users."""
        ledger, slots, numbers = self._ledger, [NO_INTS], [NO_INTS]
        if ledger.ranks_by_harm:
            view = self.pending.view(tick, self._min_path_risk)
            for block in _blocks(view, np.ones(self._network.slot_count, np.bool_)):
                rough = yield from self.pending.estimates(view, *block)
                estimates = self._refine(rough, tick, self._settings.min_risk)
                slots.append(estimates.slot_of_pairs())
                numbers.append(estimates.claim)
                yield
        self.schedule.wake(slot := np.concatenate(slots))
        likely = {self.pending.claims[number]: slot[rows] for number, rows in groups(np.concatenate(numbers))}
        emptied = dict.fromkeys(ledger.claims if self._likely is None else self._likely, NO_INTS)
        ledger.set_likely({c: own for c, own in (emptied | likely).items() if c and not c.forgotten})
        self._likely = list(filter(None, likely))

    def _harms(self) -> Sliced[Doubles]:
        """By claim number."""
        parts = [np.zeros(0)]
        for claims in batches(self.pending.claims, self._settings.limits.claims_per_slice):
            parts.append(self._ledger.harms(claims))
            yield
        return np.concatenate(parts)

    def _open_windows(self, awake: Bools, tick: int) -> tuple[Ints, Window]:
        """Remove from `awake` the users in quiet hours or at their cap. Returns the others, with windows."""
        ledger, slots = self._ledger, np.flatnonzero(awake).astype(np.int32)
        window = window_at(ledger, tick, self._network.user_of[slots], ledger.interruptions.counts, slots)
        closed = window.quota == 0
        awake[slots[closed]] = False
        self.schedule.wake_at(slots[closed], tick + window.reopens[closed])
        return slots[~closed], window.select(~closed)

    def _refine(self, rough: Estimates, tick: int, min_risk: float) -> Estimates:
        estimates = self.estimator.refine(rough, self.pending.claims, tick, min_risk)
        return estimates.with_age(tick, self.pending.first_share_tick)

    def _decide(
        self,
        view: View,
        tick: int,
        windows: tuple[Ints, Window] | None,
        harms: Doubles,
        price: float | None,
        block: tuple[int, Bools],
    ) -> Sliced[_Decision]:
        """Run the policy on a block, with the closed-form solver. Thread-safe, as it writes nothing.

        `harms` is by claim number, and empty if nothing depends on harm.
        """
        rough = yield from self.pending.estimates(view, *block)
        estimates = self._refine(
            self._ramps.ready(rough) if self._ramps else rough, tick, self._settings.min_risk
        )
        loads = self._ledger.loads.at(estimates.slots, tick * self._settings.tick)
        window = windows[1].select(windows[0].searchsorted(estimates.slots)) if windows else None
        indptr = estimates.indptr
        if window and len(harms) and self._ledger.ranks_by_harm:
            estimates, window = keep_last_push(estimates, window, harms)
        if price is not None:
            estimates = above_price(self._ledger, estimates, harms, price)
        choice = self.choose(estimates, loads, window, spacing_lp.closed_form)
        if price is not None:  # The price moves, and with it the pairs that the policy is shown.
            choice.sleep[np.diff(indptr) > 1] = 1
        return _Decision(estimates, loads, window, choice)

    def _solve_with_glop(self, decision: _Decision, budget: int) -> Sliced[int]:
        """Redo `decision` in place with GLOP, for up to `budget` users with a due pair. Returns how many."""
        estimates, loads, window, (due, _) = decision
        users = np.zeros(0, np.int64)
        if budget and len(due):
            users = np.flatnonzero(np.logical_or.reduceat(due, estimates.indptr[:-1]))[:budget]
        for batch in batches(users, _USERS_PER_MODEL):
            part, pairs = estimates.select(batch)
            part_loads = CurrentLoads(*(column[batch] for column in loads))
            due[pairs] = self.choose(part, part_loads, window and window.select(batch), spacing_lp.glop).due
            yield
        if self._policy.solves:
            self._lps.update({"glop": len(users), "closed-form": len(estimates.slots) - len(users)})
        return len(users)

    def _due_pairs_and_sleep(self, decision: _Decision, tick: int) -> DuePairs:
        """The pairs that the policy chose. Each user is put to sleep for as long as the policy allows."""
        estimates, (due, sleep) = decision.estimates, decision.choice
        until = np.where(sleep == UNTIL_WOKEN, FOREVER, sleep + np.int64(tick))
        until[self.estimator.needs_every_tick(estimates)] = tick + 1
        self.schedule.wake_at(estimates.slots, until)
        pairs = np.flatnonzero(due)
        slot = estimates.slots[np.searchsorted(estimates.indptr, pairs, "right") - 1]
        return DuePairs(slot, estimates.claim[pairs], estimates.risk[pairs], estimates.wait[pairs])

    def _flush_due_pairs(self, parts: list[DuePairs], *, may_split: bool) -> Iterator[DuePairs]:
        """Merge and clear `parts`, and wake their users next tick, as deliveries will raise their loads.

        Delivering takes time for each claim, so pairs of very many claims are split up if `may_split`.
        """
        due = DuePairs(*map(np.concatenate, zip(*parts, strict=True)))
        parts.clear()
        self.schedule.wake(due.slot)
        most = self._settings.limits.claims_per_slice
        return due.split(most) if may_split and len(distinct(due.claim)) > most else iter([due])


def _blocks(view: View, wanted: Bools) -> list[tuple[int, Bools]]:
    """Each block that has a wanted slot: its first slot, and its part of `wanted`."""
    size = view.slots_per_block
    starts = range(0, len(wanted) if len(view.numbers) else 0, size)
    return [(start, wanted[start : start + size]) for start in starts if wanted[start : start + size].any()]
