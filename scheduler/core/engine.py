"""Events and ticks in, deliveries out.

**The guarantee.** Under every policy, a guarded user gets a claim's prebunk no later than their exposure,
and once only while the claim is remembered.

It holds because of one invariant, which is true whenever a call returns: *every guarded follower of a
claim's sharer is settled for that claim*. A user can come to follow a sharer in four ways: a share, a
follow, being guarded, and a restart on another graph. Each of them ends in `Dispatcher.at_once`, which
prebunks whoever is not settled yet. A slot is settled by a prebunk or by its own share, and stays so until
the claim is forgotten. Estimates and policies can only settle a slot sooner, so they may be as wrong as
they like.

An engine that `fans_out` lets a crowd of followers wait to be settled, a slice at a time. Each is settled
before anything else concerns them, so their deliveries are the same: `ledger/fan_outs.py`.

**Determinism.** Events act one by one, in order, on sets. Floating point enters only at a tick, from the
set of shares that fell in it, and a policy sees one user's rows. So deliveries depend neither on how the
events were batched nor on how the users are sharded.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from itertools import chain
from typing import cast

from scheduler.core.arrays import Longs, Texts
from scheduler.core.deliveries import Deliveries
from scheduler.core.errors import chosen
from scheduler.core.events import (
    Activity,
    Arrival,
    Content,
    Event,
    Share,
    Step,
    in_steps,
)
from scheduler.core.exposure.dispatch import Dispatcher
from scheduler.core.exposure.intake import Intake, Totals
from scheduler.core.exposure.recall import hushed, still_wanted
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.loading import Loader
from scheduler.core.ledger.loads import LoadSummary
from scheduler.core.ledger.outcomes import Outcomes
from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.ledger.saving import Saver
from scheduler.core.ledger.unsaved import UnsavedWrites
from scheduler.core.network.live_graph import LiveGraph, Part
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.estimators import ESTIMATORS
from scheduler.core.planning.explain import Explanation, explain
from scheduler.core.planning.parallel import Mapper
from scheduler.core.planning.policies import POLICIES
from scheduler.core.planning.policies.base import Policy
from scheduler.core.settings import Settings
from scheduler.core.units import FOREVER, NEVER

#: So many ids are not worth a search.
_FEW_IDS = 100


class Engine:
    """Schedules for the guarded users of one shard. It must be given every event. Not thread-safe."""

    def __init__(
        self,
        graph: LoadedGraph,
        settings: Settings,
        guarded: Texts | None = None,
        *,
        shard: Part = (0, 1),
        catalogue: Mapping[str, Content] | None = None,
        incremental: bool = False,
        mapper: Mapper = map,
        policy: Policy | None = None,
        outcomes: bool = False,
        fans_out: bool = False,
    ) -> None:
        """`guarded=None` guards everyone. Unless `incremental`, the first checkpoint has to begin a snapshot.

        `policy` stands in for the one that the settings name, in an experiment. With `outcomes`, the engine
        notes what becomes of its scheduled prebunks. If it `fans_out`, the caller has to run `fan_out`,
        and checkpoints are kept brief too.
        """
        policy = policy or chosen("policy", POLICIES, settings.policy)
        estimator = chosen("estimator", ESTIMATORS, settings.estimator)
        self.settings = settings
        self._network = network = LiveGraph(graph, settings, guarded, shard)
        self._ledger = ledger = Ledger(network, settings, catalogue or {})
        if incremental:
            ledger.unsaved = UnsavedWrites()
        self._saver, self._ids_after_release = Saver(ledger, brief=fans_out), network.names.taken
        self._planner, self._is_closing = None, False
        if policy.choose and settings.horizon > 1:
            from scheduler.core.planning.planner import Planner  # It imports numba, which is slow.

            self._planner = Planner(ledger, settings, policy, estimator(network, settings), mapper)
            ledger.outcomes = Outcomes() if outcomes else None
        wake = self._planner.wake if self._planner else lambda slots: None
        self._dispatcher = Dispatcher(ledger, wake, fans_out=fans_out)
        self._hops = settings.horizon if policy.on_reach else 1
        self.counts = Totals(lps=self._planner.lps if self._planner else Counter())
        self._intake = Intake(ledger, self._dispatcher, settings, self._hops, self.counts)

    # In event time.

    def run(self, batches: Iterable[Event | Step]) -> Iterator[Deliveries]:
        """A whole stream: every event, and then the tick that the last one falls in."""
        for step in in_steps(batches):
            yield from self.feed(step)
        if self.clock != NEVER:
            yield from self.advance(self.settings.tick_of(self.clock) * self.settings.tick)

    def feed(self, batch: Event | Step) -> Iterator[Deliveries]:
        """Apply events, closing the ticks that come before each."""
        for step, times in self._by_tick(batch, None):
            yield from self.advance(int(times[0]) - 1)
            yield from filter(None, self._intake.apply(step, times, Arrival(times)))

    def advance(self, until: int) -> Iterator[Deliveries]:
        """Close every tick at or before `until`. Those with nothing to do cost nothing."""
        while (at := self.next_tick) is not None and at <= until:
            yield from filter(None, self.close(at))
        ledger = self._ledger
        ledger.closed = max(ledger.closed, until // self.settings.tick)
        ledger.clock = max(ledger.clock, ledger.closed * self.settings.tick)

    # Step by step, for a caller with a clock of its own.

    def apply(
        self, batch: Event | Step, now: int | None = None, arrival: Arrival | None = None
    ) -> Deliveries:
        """Apply events, at `now` if given and else at their own times, and close no tick.

        `arrival` needs `now`.
        """
        parts = [
            part
            for step, times in self._by_tick(batch, now)
            for part in self._intake.apply(step, times, arrival or Arrival(times))
        ]
        return Deliveries.join(parts) if parts else self._nothing()

    def fan_out(self) -> Iterator[Deliveries]:
        """Prebunk those who wait in fan-outs, a short slice at a time. It may be left at any slice."""
        return self._dispatcher.go_on()

    @property
    def fanning_out(self) -> int:
        """About how many deliveries that would give. Only 0 if it would give none."""
        return self._ledger.fan_outs.waiting

    @property
    def next_tick(self) -> int | None:
        """The next instant at which closing a tick can do anything."""
        ledger, ticks = self._ledger, []
        if (expiry := ledger.claims.next_expiry) != FOREVER:
            ticks.append(self.settings.tick_of(expiry))
        if ledger.news:
            ticks.append(NEVER)
        if self._planner and (wake := self._planner.next_tick) is not None:
            ticks.append(wake)
        if not ticks:
            return None
        first_open = ledger.closed + 1 if ledger.closed != NEVER else self.settings.tick_of(ledger.clock)
        return max(min(ticks), first_open) * self.settings.tick

    def close(self, at: int, complete: int = FOREVER) -> Iterator[Deliveries]:
        """Close the one tick at `at`, passing over any before it. Must be run to its end.

        It yields after each short slice of work: nothing, or all that the tick has for some users. Between
        slices the caller may apply later events or take a checkpoint. In that, the tick has happened once it
        has delivered anything, so after a restart nobody is served twice and the rest wait for the next.
        `complete` is as in `Arrival`.
        """
        tick = at // self.settings.tick
        if tick > self._ledger.closed:
            yield from self.fan_out()
            for deliveries in self._close(tick, at, complete):
                yield deliveries
                yield from self.fan_out()

    def _close(self, tick: int, at: int, complete: int) -> Iterator[Deliveries]:
        ledger, planner = self._ledger, self._planner
        self._is_closing, self._intake.closing, ledger.clock = True, tick, max(ledger.clock, at)
        ledger.expire(min(at, complete))
        news, nothing = ledger.take_news(tick), self._nothing()
        if planner:
            for _ in planner.refresh(news, tick):
                yield nothing
            for due in planner.plan(tick):
                ledger.closed = ledger.closed if due is None else tick
                yield nothing if due is None else planner.deliver(due, at)
        ledger.closed, self._is_closing = tick, False
        self.counts.ticks += 1

    def still_wanted(self, deliveries: Deliveries, now: int) -> Deliveries:
        """For a caller that sends later, at `now`: those that no `Unguard` or `Retract` has stopped since.

        They are silent if that is in their user's quiet hours.
        """
        wanted = still_wanted(self._ledger, deliveries)
        return hushed(self._ledger, wanted, now) if self.settings.quiet_hours else wanted

    @property
    def has_users_to_release(self) -> bool:
        """Whether enough new ids have come to make the search worth it."""
        return self._network.names.taken > 1.125 * self._ids_after_release + _FEW_IDS and not self._is_closing

    def release_users(self) -> None:
        """Forget the ids that nothing refers to any more, if it `has_users_to_release`.

        Their numbers are used again. So call it only when every delivery so far has been turned into text,
        and every write is in a checkpoint, if checkpoints are taken.
        """
        if self.has_users_to_release:
            self._saver.release(self._ledger.release_users())
            self._ids_after_release = self._network.names.taken

    def make_editable(self) -> None:
        """Make the copies that the graph's first change needs, while nobody is waiting for a delivery."""
        self._ledger.make_editable()

    def take_refused(self) -> list[Share]:
        """The shares refused since the last call, because `max_claims` claims were active."""
        refused, self._intake.refused = self._intake.refused, []
        return refused

    def take_dropped(self) -> list[str]:
        """The claims whose content or retraction was dropped for lack of room since the last call."""
        dropped, self._intake.dropped = self._intake.dropped, []
        return [name for name in dropped if name not in self._ledger.notes]

    # Restarts.

    def checkpoint(self, begin_snapshot: bool = False) -> SavedLedger:
        """What was written since the last checkpoint, and the next part of any snapshot under way."""
        return self._saver.save(begin_snapshot)

    def snapshot(self) -> Iterator[SavedLedger]:
        """The checkpoints of one whole snapshot."""
        yield self.checkpoint(begin_snapshot=True)
        while self.in_snapshot:
            yield self.checkpoint()

    @property
    def in_snapshot(self) -> bool:
        """Whether more checkpoints are needed before those up to the snapshot's beginning can be dropped."""
        return self._saver.in_snapshot

    def restore(self, states: Iterable[SavedLedger], beat: Callable[[], None] = lambda: None) -> Deliveries:
        """Load checkpoints into a new engine. Returns what open fan-outs and changed files make owed.

        `beat` is called after each short slice of work.
        """
        ledger, loader, owed = self._ledger, Loader(self._ledger), [self._nothing()]
        unsaved, ledger.unsaved = ledger.unsaved, None
        for state in states:
            loader.load(state)
            beat()
        self._saver.continue_from(loader.finish(), loader.cut_short)
        ledger.unsaved = unsaved
        for deliveries in chain(self.fan_out(), *map(self._dispatcher.again, sorted({1, self._hops}))):
            owed += [deliveries] if deliveries else []
            beat()
        ledger.outcomes = ledger.outcomes and Outcomes()
        return Deliveries.join(owed)

    # Looking in.

    @property
    def clock(self) -> int:
        """The latest time reached; `NEVER` at first."""
        return self._ledger.clock

    @property
    def closed(self) -> int:
        """The number of the last closed tick; `NEVER` at first."""
        return self._ledger.closed

    @property
    def contents(self) -> Mapping[str, Content]:
        """By claim, what its latest `Prebunk` event said."""
        return {name: note.content for name, note in self._ledger.notes.items() if note.content}

    @property
    def active_claims(self) -> int:
        return len(self._ledger.claims)

    @property
    def pending_pairs(self) -> int:
        """As the last tick found them. A policy that schedules nothing does not track them."""
        return self._planner.pending.pair_count if self._planner else 0

    @property
    def outcomes(self) -> Outcomes | None:
        """None unless they were asked for, and the policy schedules."""
        return self._ledger.outcomes

    def load_summary(self) -> LoadSummary:
        return self._ledger.loads.summary(self._network.guarded_slots(), self.clock)

    def is_active(self, claim: str, at: int) -> bool:
        """Whether a share that arrives then will find the claim remembered."""
        found = self._ledger.claims.get(claim)
        return found is not None and at - found.last_shared <= self.settings.claim_ttl

    def explain(self, user: str) -> Explanation | None:
        """None unless this engine guards the user."""
        steps = self.explaining(user)
        while True:
            try:
                next(steps)
            except StopIteration as done:
                return cast(Explanation | None, done.value)

    def explaining(self, user: str) -> Generator[None, None, Explanation | None]:
        """The same in short slices, between which the engine may be used."""
        return explain(self._ledger, self._planner, self.settings, user)

    def estimates(self) -> Iterator[Estimates]:
        """Every pair that was pending as the last tick closed. `slot_names` and `claim_names` decode it."""
        return filter(None, self._planner.estimates() if self._planner else ())

    def slot_names(self) -> Texts:
        return self._network.names.texts(self._network.user_of[: self._network.slot_count])

    def claim_names(self) -> list[str | None]:
        return (
            [claim.name if claim else None for claim in self._planner.pending.claims] if self._planner else []
        )

    def _by_tick(self, batch: Event | Step, now: int | None) -> Iterator[tuple[Step, Longs]]:
        """The events in runs that fall in one tick, with the times at which they take effect."""
        for step in in_steps([batch]):
            times, start = self._intake.times(step, now), 0
            while start < len(times):
                stop = int(
                    times.searchsorted(self.settings.tick_of(int(times[start])) * self.settings.tick, "right")
                )
                is_part = isinstance(step, Activity) and stop - start < len(times)
                yield cast(Activity, step)[start:stop] if is_part else step, times[start:stop]
                start = stop

    def _nothing(self) -> Deliveries:
        return Deliveries.none(self._network.names)
