"""Events and ticks in, deliveries out.

**The guarantee.** Under every policy, a guarded user gets a claim's prebunk no later than their exposure,
and once only while the claim is remembered.

It holds because of one invariant, which is true whenever a call returns: *every guarded follower of a
claim's sharer is settled for that claim*. A user is *settled* once they have had the prebunk or shared the
claim, until the claim is forgotten. A user can come to follow a sharer in four ways: a share, a follow, being
guarded, and a restart on another graph. Each ends in `Dispatcher.prebunk_reached`, which prebunks whoever is
not settled yet. Estimates and policies can only settle a user sooner, so their errors cannot break this.
A pause suspends the invariant for its claims, and the resume restores it by applying their shares again.

A *fan-out* is the followers exposed by one share of a very large account. A `low_latency` engine queues them
and prebunks them in batches, each before any other event affects them, so their deliveries do not change.

**Determinism.** Events act one by one, in order, on sets. Floating point enters only at a tick, from the
set of shares that fell in it, and a policy sees one user's rows. So deliveries depend neither on how the
events were batched nor, unless `max_rate` is set, on how the users are sharded.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import chain

from scheduler.core.arrays import Texts
from scheduler.core.deliveries import Deliveries
from scheduler.core.engine_state import EngineState
from scheduler.core.engine_view import EngineView
from scheduler.core.errors import lookup_option
from scheduler.core.events import GUARD, Activity, Arrival, Content, Guard, Share, Step, effective_times
from scheduler.core.exposure.dispatch import Dispatcher
from scheduler.core.exposure.intake import Intake
from scheduler.core.exposure.recall import begin_commit, recheck, with_priorities
from scheduler.core.exposure.stops_ahead import StopsAhead
from scheduler.core.exposure.totals import Totals
from scheduler.core.ledger import retention
from scheduler.core.ledger.change_logs import UnplannedWrites, UnsavedWrites
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.outcomes import Outcomes
from scheduler.core.ledger.saving import Saver
from scheduler.core.network.live_graph import LiveGraph, ShardId
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.planning.delivering import deliver_scheduled
from scheduler.core.planning.estimators import ESTIMATORS
from scheduler.core.planning.parallel import Mapper
from scheduler.core.planning.policies import POLICIES
from scheduler.core.planning.policies.base import Policy
from scheduler.core.settings import Settings
from scheduler.core.units import FOREVER, NEVER


class Engine:
    """Schedules for the guarded users of one shard. It must be given every event. Not thread-safe.

    The caller decides when ticks close. `event_time.py` does that by the events' own times.
    """

    def __init__(
        self,
        graph: LoadedGraph,
        settings: Settings,
        guarded: Texts | None = None,
        *,
        shard: ShardId = (0, 1),
        catalogue: Mapping[str, Content] | None = None,
        incremental: bool = False,
        mapper: Mapper = map,
        policy: Policy | None = None,
        outcomes: bool = False,
        low_latency: bool = False,
        erasure_key: Callable[[], bytes] = bytes,
    ) -> None:
        """`guarded` lists the users who get prebunks; None means everyone. `shard` is (index, shard count).

        `catalogue` has the content of claims that no event gave any. `incremental` logs writes from the
        start; without it, the first checkpoint must begin a snapshot. `mapper` is the planner's `map`, which
        may be parallel. `policy` overrides `settings.policy`. `outcomes` tracks whether an exposure follows
        each scheduled prebunk. `low_latency` keeps checkpoints and slices small, and queues fan-outs.
        `erasure_key` gives the key under which erased ids are hashed, for a state that is stored.
        """
        policy = policy or lookup_option("policy", POLICIES, settings.policy)
        estimator = lookup_option("estimator", ESTIMATORS, settings.estimator)
        network = LiveGraph(graph, settings, guarded, shard, erasure_key)
        self.settings, self.totals, self._low_latency = settings, Totals(), low_latency
        self._ledger = ledger = Ledger(network, settings, catalogue)
        self.rate = ledger.interruptions.rate
        ledger.unsaved = UnsavedWrites() if incremental else None
        self._planner = None
        if policy.choose and settings.horizon > 1:
            from scheduler.core.planning.planner import Planner  # It imports numba, which is slow.

            self._planner = Planner(ledger, policy, estimator(network, settings), mapper, self.totals.lps)
            ledger.outcomes = Outcomes(settings.limits.lead_time_sample) if outcomes else None
        wake = self._planner.schedule.wake if self._planner else lambda slots: None
        hops = settings.horizon if policy.on_reach else 1
        self._dispatcher = Dispatcher(ledger, hops, wake, defers_fan_outs=low_latency)
        self._intake = Intake(ledger, self._dispatcher, self.totals)
        self.state = EngineState(ledger, self._dispatcher, Saver(ledger, low_latency=low_latency))
        self.view = EngineView(ledger, self._planner)

    @property
    def clock(self) -> int:
        """The latest time that an event or a tick has reached; `NEVER` at first."""
        return self._ledger.clock

    def make_editable(self) -> None:
        """Make a writable copy of the shared graph now, so that the first follow does not wait for one."""
        self._ledger.make_editable()

    def apply(self, step: Step, now: int | None = None, arrival: Arrival | None = None) -> Deliveries:
        """Apply events at `now`, or else at their own times, which must then fall in one tick."""
        times = effective_times(step, self.clock, now)
        parts = list(self._intake.apply(step, times, arrival or Arrival(times))) if len(times) else []
        return Deliveries.join(parts or [Deliveries.none(self._ledger.network.names)])

    def drain_fan_outs(self) -> Iterator[Deliveries]:
        """Prebunk the deferred followers of large accounts, a slice at a time. The caller may stop early."""
        return self._dispatcher.drain_fan_outs()

    @property
    def deferred(self) -> int:
        """An upper bound on the deliveries that `drain_fan_outs` would give."""
        return self._ledger.fan_outs.waiting

    def recheck(self, deliveries: Deliveries, now: int, ahead: StopsAhead | None = None) -> Deliveries:
        """Drop, silence or amend the queued deliveries that events or the time have since overtaken."""
        return recheck(self._ledger, deliveries, now, ahead)

    def with_priorities(self, deliveries: Deliveries) -> Deliveries:
        return with_priorities(self._ledger, deliveries)

    def begin_commit(self, parts: list[Deliveries], now: int) -> list[Deliveries]:
        """Keep the pushes that are written within `max_rate`. Each call needs a later `rate.end_commit`."""
        return begin_commit(self._ledger, parts, now)

    def may_end_an_erasure(self, step: Step) -> bool:
        erasures = self._ledger.network.erasures
        if not (erasures and isinstance(step, Activity)):
            return False
        return bool((erasures.dates_of(step.users.filter(step.kinds == GUARD)) != NEVER).any())

    def take_refused(self) -> list[Share]:
        """The shares refused since the last call, because `max_claims` claims were active."""
        refused, self.totals.refused = self.totals.refused, []
        return refused

    def take_ignored(self) -> list[Guard]:
        """The guards ignored since the last call, because they were dated before an opt-out."""
        ignored, self.totals.ignored = self.totals.ignored, []
        return ignored

    def take_dropped(self) -> list[str]:
        """The claims whose content was dropped for lack of room since the last call."""
        dropped, self.totals.dropped = self.totals.dropped, []
        return [name for name in dropped if name not in self._ledger.notes]

    @property
    def next_tick(self) -> int | None:
        """The time at which the next tick with work to do ends. None if there is no such tick."""
        ledger, settings, ticks = self._ledger, self.settings, []
        if (expiry := ledger.claims.next_expiry) != FOREVER:
            ticks.append(settings.tick_of(expiry))
        if ledger.unplanned:
            ticks.append(NEVER)
        if self._planner and (wake := self._planner.next_tick) != FOREVER:
            ticks.append(wake)
        if not ticks:
            return None
        first_open = settings.tick_of(ledger.clock) if ledger.closed_tick == NEVER else ledger.closed_tick + 1
        return max(min(ticks), first_open) * settings.tick

    def skip_ticks(self, until: int) -> None:
        """Mark the ticks that end by `until` as closed, without running them. `next_tick` must be later."""
        ledger = self._ledger
        ledger.closed_tick = max(ledger.closed_tick, until // self.settings.tick)
        ledger.clock = max(ledger.clock, ledger.closed_tick * self.settings.tick)

    def close_tick(self, at: int, watermark: int = FOREVER) -> Iterator[Deliveries]:
        """Close the tick that ends at `at`, and skip any before it. The caller must exhaust the iterator.

        Yields after each short slice of work: an empty batch, or some users' whole deliveries for the tick.
        Between slices the caller may apply later events or take a checkpoint. A tick that has delivered
        anything is stored as closed, so after a restart nobody is served twice and the rest wait for the
        next tick. Claims expire only up to `watermark`, the time up to which all input has been applied.
        """
        if (tick := at // self.settings.tick) > self._ledger.closed_tick:
            yield from self.drain_fan_outs()
            for deliveries in self._tick_slices(tick, at, watermark):
                yield from chain([deliveries], self.drain_fan_outs())

    def _tick_slices(self, tick: int, at: int, watermark: int) -> Iterator[Deliveries]:
        ledger, planner = self._ledger, self._planner
        ledger.open_tick, ledger.clock = tick, max(ledger.clock, at)
        retention.expire_claims(ledger, min(at, watermark))
        nothing = Deliveries.none(ledger.network.names)
        yield from (nothing for _ in retention.compact_shares(ledger, tick))
        writes, ledger.unplanned = ledger.unplanned, UnplannedWrites()
        if planner:
            for due in chain(planner.update_estimates(writes, tick), planner.plan(tick, self._low_latency)):
                if due:
                    ledger.closed_tick = tick
                yield deliver_scheduled(ledger, planner.pending.claims, due, at) if due else nothing
        ledger.closed_tick, ledger.open_tick = tick, NEVER
        self.totals.ticks += 1
