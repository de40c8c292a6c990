"""Events and ticks in, deliveries out.

**The guarantee.** Under every policy, a guarded user gets a claim's prebunk no later than their exposure,
and once only while the claim is remembered.

It holds because of one invariant, which is true whenever a call returns: *every guarded follower of a
claim's sharer is settled for that claim*. A user can come to follow a sharer in four ways: a share, a
follow, being guarded, and a restart on another graph. Each of them ends in `Dispatcher.at_once`, which
prebunks whoever is not settled yet. A slot is settled by a prebunk or by its own share, and stays so until
the claim is forgotten. Estimates and policies can only settle a slot sooner, so they may be as wrong as
they like.

**Determinism.** Events act one by one, in order, on sets. Floating point enters only at a tick, from the
set of shares that fell in it, and a policy sees one user's rows. So deliveries depend neither on how the
events were batched nor on how the users are sharded.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Doubles, Texts, texts
from scheduler.core.deliveries import Deliveries
from scheduler.core.errors import chosen
from scheduler.core.events import Batch, Content, Event, Follow, Guard, Share, Unguard, batched
from scheduler.core.exposure.dispatch import Dispatcher, Sharers
from scheduler.core.exposure.intake import Intake, Totals
from scheduler.core.ledger import saved
from scheduler.core.ledger.ledger import Ledger, UnsavedWrites
from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.network.live_graph import NO_SLOT, LiveGraph
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.estimators import ESTIMATORS
from scheduler.core.planning.explain import Explanation, explain
from scheduler.core.planning.parallel import Mapper
from scheduler.core.planning.policies import POLICIES
from scheduler.core.planning.policies.base import Policy
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER


class Engine:
    """Schedules for the guarded users of one shard. It must be given every event. Not thread-safe."""

    def __init__(
        self,
        graph: LoadedGraph,
        settings: Settings,
        guarded: Texts | None = None,
        *,
        shard: tuple[int, int] = (0, 1),
        catalogue: Mapping[str, Content] | None = None,
        incremental: bool = False,
        mapper: Mapper = map,
        policy: Policy | None = None,
    ) -> None:
        """`guarded=None` guards everyone. `incremental` is needed for `checkpoint(full=False)`.

        `policy` stands in for the one that the settings name, in an experiment.
        """
        policy = policy or chosen("policy", POLICIES, settings.policy)
        estimator = chosen("estimator", ESTIMATORS, settings.estimator)
        self.settings = settings
        self._network = network = LiveGraph(graph, settings, guarded, shard)
        self._ledger = ledger = Ledger(network, settings, catalogue or {})
        if incremental:
            ledger.unsaved = UnsavedWrites(graph.user_count)
        self._planner = None
        if policy.choose and settings.horizon > 1:
            from scheduler.core.planning.planner import Planner  # It imports numba, which is slow.

            self._planner = Planner(ledger, settings, policy, estimator(network, settings), mapper)
        self._dispatcher = Dispatcher(ledger, self._planner.wake if self._planner else lambda slots: None)
        self._hops = settings.horizon if policy.on_reach else 1
        self.counts = Totals(lps=self._planner.lps if self._planner else Counter())
        self._intake = Intake(ledger, self._dispatcher, settings, self._hops, self.counts)

    # In event time.

    def run(self, batches: Iterable[Batch]) -> Iterator[Deliveries]:
        """A whole stream: every event, and then the tick that the last one falls in."""
        for batch in batches:
            yield from self.feed(batch)
        if self.clock != NEVER:
            yield from self.advance(self.settings.tick_of(self.clock) * self.settings.tick)

    def feed(self, batch: Batch) -> Iterator[Deliveries]:
        """Apply events, closing the ticks that come before each."""
        for run, times in self._intake.runs(batch, None):
            yield from self.advance(int(times[0]) - 1)
            if deliveries := self._intake.apply(run, times):
                yield deliveries

    def advance(self, until: int) -> Iterator[Deliveries]:
        """Close every tick at or before `until`. Those with nothing to do cost nothing."""
        while (at := self.next_tick) is not None and at <= until:
            yield from filter(None, self.close(at))
        ledger = self._ledger
        ledger.closed = max(ledger.closed, until // self.settings.tick)
        ledger.clock = max(ledger.clock, ledger.closed * self.settings.tick)

    # Step by step, for a caller with a clock of its own.

    def apply(self, batch: Batch, now: int | None = None) -> Deliveries:
        """Apply events, at `now` if given and else at their own times, and close no tick."""
        parts = [self._intake.apply(run, times) for run, times in self._intake.runs(batch, now)]
        return Deliveries.join(parts) if parts else self._nothing()

    @property
    def next_tick(self) -> int | None:
        """The next instant at which closing a tick can do anything."""
        ledger, ticks = self._ledger, []
        if ledger.claims.next_expiry is not None:
            ticks.append(self.settings.tick_of(ledger.claims.next_expiry))
        if ledger.touched:
            ticks.append(NEVER)
        if self._planner and (wake := self._planner.next_tick) is not None:
            ticks.append(wake)
        if not ticks:
            return None
        first_open = ledger.closed + 1 if ledger.closed != NEVER else self.settings.tick_of(ledger.clock)
        return max(min(ticks), first_open) * self.settings.tick

    def close(self, at: int) -> Iterator[Deliveries]:
        """Close the one tick at `at`, passing over any before it. Must be run to its end.

        It yields an empty result after each short slice of work, and the tick's deliveries last. Between
        slices the caller may apply later events or take a checkpoint, in which the tick has not happened.
        """
        ledger, planner, tick = self._ledger, self._planner, at // self.settings.tick
        if tick <= ledger.closed:
            return
        self._intake.closing, ledger.clock = tick, max(ledger.clock, at)
        for claim in ledger.claims.expired(at):
            ledger.forget(claim)
        touched, ledger.touched = ledger.touched, {}
        deliveries = nothing = self._nothing()
        if planner:
            planner.note(touched)
            for _ in planner.refresh(tick, ledger.rewired):
                yield nothing
            for due in planner.plan(tick):
                if due is None:
                    yield nothing
                else:
                    deliveries = planner.deliver(due, at)
        ledger.closed = tick
        self.counts.ticks += 1
        yield deliveries

    def take_refused(self) -> list[Share]:
        """The shares refused since the last call, because `max_claims` claims were active."""
        refused, self._intake.refused = self._intake.refused, []
        return refused

    # Restarts.

    def checkpoint(self, full: bool) -> SavedLedger:
        """All that must be remembered, or what was added since the last checkpoint."""
        ledger = self._ledger
        written = saved.everything(ledger) if full else ledger.unsaved
        if written is None:
            raise RuntimeError("an engine that is not incremental can only take full checkpoints")
        if ledger.unsaved:
            ledger.unsaved = UnsavedWrites(len(self._network.names))
        return saved.save(ledger, written)

    def restore(self, states: Iterable[SavedLedger]) -> Deliveries:
        """Load checkpoints into a new engine. Returns what a changed graph or users file makes owed."""
        ledger = self._ledger
        unsaved, ledger.unsaved = ledger.unsaved, None
        for state in states:
            saved.load(ledger, state)
        ledger.unsaved = unsaved
        shared = []
        for claim in ledger.claims:
            sharers = claim.sharers.values()
            slots = self._network.slot_of[sharers]
            ledger.settle(claim, slots[slots != NO_SLOT])
            if not ledger.claims.has_lapsed(claim, ledger.clock):
                shared.append((claim, sharers))
        everyone, now = Sharers.of_one_event(shared), np.array([ledger.clock])
        return Deliveries.join(
            [self._dispatcher.at_once(everyone, hops, now, now) for hops in sorted({1, self._hops})]
        )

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
        return self._ledger.contents

    @property
    def active_claims(self) -> int:
        return len(self._ledger.claims)

    @property
    def pending_pairs(self) -> int:
        """As the last tick found them. A policy that schedules nothing does not track them."""
        return self._planner.pending.pair_count if self._planner else 0

    @property
    def guarded_users(self) -> int:
        return len(self._network.guarded_slots())

    def loads(self) -> Doubles:
        return self._ledger.loads.at(self._network.guarded_slots(), self.clock).load

    def explain(self, user: str) -> Explanation | None:
        """None unless this engine guards the user."""
        return explain(self._ledger, self._planner, self.settings, user)

    def estimates(self) -> Iterator[Estimates]:
        """Every pair that was pending as the last tick closed. `slot_names` and `claim_names` decode it."""
        if self._planner:
            tick = max(self.closed, self._planner.refreshed)
            yield from self._planner.estimates(tick, np.ones(self._network.slot_count, np.bool_))

    def slot_names(self) -> Texts:
        return self._network.names.texts(self._network.user_of[: self._network.slot_count])

    def claim_names(self) -> list[str | None]:
        return (
            [claim.name if claim else None for claim in self._planner.pending.claims] if self._planner else []
        )

    def _nothing(self) -> Deliveries:
        return Deliveries.none(self._network.names)


def warm_up(settings: Settings) -> None:
    """Compile the kernels, or load them from disk, before anyone is waiting for a delivery."""
    graph = LoadedGraph.from_columns(texts("bcd"), texts("abc"))
    tick = settings.tick
    events: list[Event] = [
        Share("a", "x", 1),
        Share("a", "y", 1),
        Follow("e", "a", tick + 1),
        Unguard("d", tick + 1),
        Guard("d", tick + 1),
    ]
    for _ in Engine(graph, replace(settings, min_risk=0.0, claim_ttl=2 * tick)).run(batched(events)):
        pass
