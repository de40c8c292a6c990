"""Every metric that the daemon serves. No label holds a user or a claim.

Each shard reads the whole input and delivers to its own users. So across shards, take the `max` of metrics
about the input and the `sum` of metrics about users. Times are passed in microseconds.
A *guarded* user gets prebunks, and their *load* is a decaying count of recent ones. A *pending* claim may
reach a user and has had no prebunk yet. A *note* is the content of a claim's prebunk.
"""

import threading
import time
from collections import Counter as Tally
from collections.abc import Iterator, Sequence
from typing import Literal, get_args

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from scheduler.core.arrays import Doubles, Longs
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.engine import Engine
from scheduler.core.events import Activity, Event, Share, Step
from scheduler.core.model import DEFAULT_MAX_VOLUME
from scheduler.core.settings import SOLVERS, Settings
from scheduler.core.units import SECOND
from scheduler.metric_set import MetricSet
from scheduler.service.monitoring.health import DeadLetterAlarm, Health
from scheduler.service.monitoring.last_hour import LastHour

#: Why a message became a dead letter: it could not be decoded, or its claim would exceed the claim limit.
DeadLetterCause = Literal["unreadable", "claim_limit"]
#: Why the stored offsets are no longer valid in the input topic.
ResetCause = Literal["recreated", "truncated"]
#: Why a valid message gave no event: its link matches no claim, or it only records a deletion.
SkipCause = Literal["unmatched_link", "no_link", "deletion"]

# The upper bounds of histogram buckets, in seconds.
_TIME_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800)
_RESTORE_BUCKETS = (0.1, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_LEAD_BUCKETS = (1, 10, 60, 300, 900, *(3600 * hours for hours in (1, 3, 6, 12, 24, 72, 168, 720)))


class Metrics(MetricSet):
    """The daemon's metrics. Safe to share between threads."""

    def __init__(self) -> None:
        super().__init__("prebunk")
        counter, registry = self.counter, self.registry
        self.shard_gauges: list[Gauge] = []

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            created = Gauge(f"prebunk_{name}", text, labels, registry=registry)
            if "shard" in labels:
                self.shard_gauges.append(created)
            return created

        def histogram(name: str, text: str, buckets: Sequence[float]) -> Histogram:
            return Histogram(f"prebunk_{name}", text, buckets=buckets, registry=registry)

        self.events = counter("events", "Events applied.", shard=(), type=())
        self.late = counter("late_events", "Events applied after their tick had closed.", shard=())
        self.future = counter("future_events", "Events dated too far ahead to move the clock.", shard=())
        self.unknown = counter("unknown_user_shares", "Shares by users missing from the graph.", shard=())
        self.retracted = counter("retracted_shares", "Shares of retracted or true claims, ignored.", shard=())
        self.fallbacks = counter(
            "language_fallbacks", "Prebunks not in their user's language.", shard=(), to=()
        )
        self.dropped = counter("dropped_notes", "Claims' contents dropped for lack of room.", shard=())
        self.dead_letters = counter("dead_letters", "Messages that could not be used.", shard=(), cause=())
        self.skipped = counter("skipped_messages", "Sound messages that were no event.", shard=(), cause=())
        self.lost = counter("lost_messages", "Input that retention deleted before it was read.", shard=())
        self.resets = counter("input_resets", "Times the input was created anew or cut.", shard=(), cause=())
        self.ignored_guards = counter("ignored_guards", "Guards dated before their user's opt-out.", shard=())
        self.erased = counter("erased_user_events", "Events that named an erased user, dropped.", shard=())
        self.lag = gauge("consumer_lag", "Input messages not yet applied.", "shard")

        self.deliveries = counter(
            "deliveries", "Deliveries committed.", reason=tuple(r.label for r in Reason)
        )
        self.recalled = counter("recalled_deliveries", "Deliveries no longer wanted, and so cancelled.")
        self.owed = gauge("owed_deliveries", "Deliveries decided and not yet committed.", "shard")
        self.latency = BulkHistogram(
            "prebunk_delivery_latency_seconds",
            "From an event to the commit of each exposed or early delivery that it caused.",
            _TIME_BUCKETS,
            registry,
        )

        self.silent = counter("silent_deliveries", "Deliveries committed that may not interrupt.")
        self.push_cap = gauge("push_cap", "The shard's part of --max-rate in a window, or 0.", "shard")
        self.pushes_used = gauge("pushes_used", "What is used of that part in this window.", "shard")
        self.push_price = gauge("push_price", "The lowest priority that gets a push now.", "shard")
        self.over_rate = counter("over_rate_deliveries", "Deliveries made silent by --max-rate.")
        self.scheduled_exposed = counter("scheduled_exposed", "Scheduled prebunks that an exposure followed.")
        self.scheduled_unexposed = counter(
            "scheduled_unexposed",
            "Scheduled prebunks whose claim was forgotten, or shared by the user, first.",
        )
        self.lead_time = BulkHistogram(
            "prebunk_lead_time_seconds",
            "From a scheduled prebunk to the exposure, estimated from a sample.",
            _LEAD_BUCKETS,
            registry,
        )
        self.budget = gauge("volume_budget", "The deliveries allowed for each that `delayed` would send.")

        self.active_claims = gauge("active_claims", "Claims shared within their TTL.", "shard")
        self.pauses = gauge("pauses", "Pauses in force: of single claims, and 1 if all are paused.", "shard")
        self.pause_age = gauge("pause_age_seconds", "The age of the oldest pause in force, or 0.", "shard")
        self.pending_pairs = gauge("pending_pairs", "Pairs of a guarded user and a pending claim.", "shard")
        self.guarded_users = gauge("guarded_users", "Users whom prebunks are scheduled for.", "shard")
        self.load_mean = gauge("load_mean", "The mean load of the guarded users.", "shard")
        self.load_max = gauge("load_max", "The highest load of a guarded user.", "shard")

        self.lps = counter("lps", "Spacing LPs solved.", solver=SOLVERS)
        self.tick_length = gauge("tick_length_seconds", "The value of --tick.")
        self.tick_time = histogram("tick_duration_seconds", "Time taken to close a tick.", _TIME_BUCKETS)

        self.shards = gauge("shards", "The value of --shards.")
        self.owned = gauge("shard_owned", "1 for each shard that this process is serving.", "shard")
        self.restore_time = histogram(
            "restore_duration_seconds", "Time taken to restore a shard from Kafka.", _RESTORE_BUCKETS
        )
        self.failed_transactions = counter("failed_transactions", "Transactions that did not commit.")
        self.ready = gauge("ready", "1 while /readyz succeeds, else 0.")
        self.heartbeat_age = gauge("loop_silence_seconds", "Time since the loop last made progress.")

    def configured(self, settings: Settings, shards: int) -> None:
        self.tick_length.set(settings.tick / SECOND)
        self.budget.set(settings.model.budget.max_volume if settings.model.budget else DEFAULT_MAX_VOLUME)
        self.shards.set(shards)

    def watch(self, health: Health) -> None:
        """Read the readiness and heartbeat gauges at each scrape, since a stuck loop cannot set them."""
        self.ready.set_function(lambda: not health.why_unready())
        self.heartbeat_age.set_function(lambda: health.seconds_since_heartbeat)

    def delivered(self, deliveries: Deliveries, now: int, read_at: int | None = None) -> None:
        """Count deliveries that were committed at `now`, and observe their latency.

        Latency counts from each event's own time. On the event clock that time may be years ago:
        give `read_at`, the wall time at which the events were read, to count from there.
        """
        if not len(deliveries):
            return
        reasons = deliveries.rows["reason"]
        for reason, count in zip(Reason, np.bincount(reasons, minlength=len(Reason)).tolist(), strict=True):
            self.deliveries.labels(reason.label).inc(count)
        self.silent.inc(int(np.count_nonzero(deliveries.rows["silent"])))
        starts = deliveries.rows["time"][reasons != Reason.SCHEDULED]
        if read_at is not None:
            starts.fill(read_at)
        self.latency.observe(np.maximum(now - starts, 0) / SECOND)


class ShardMetrics:
    """The metrics of one shard, from when its engine is restored until `close`. For one thread."""

    def __init__(self, metrics: Metrics, index: int, engine: Engine) -> None:
        self.process, self.index = metrics, index
        self._shard = shard = str(index)
        self._engine = engine
        self._alarm = DeadLetterAlarm()
        self.recent_shares, self.recent_pushes, self.recent_silent = LastHour(), LastHour(), LastHour()
        self._reported_totals = self._totals()
        self._events = {kind: metrics.events.labels(shard, kind.__name__.lower()) for kind in get_args(Event)}
        for cause in get_args(DeadLetterCause):
            metrics.dead_letters.labels(shard, cause)
        for cause in get_args(ResetCause):
            metrics.resets.labels(shard, cause)
        self.ignored_guards = metrics.ignored_guards.labels(shard)
        self._skipped = {cause: metrics.skipped.labels(shard, cause) for cause in get_args(SkipCause)}
        self.future_events = metrics.future.labels(shard)
        metrics.lost.labels(shard)
        metrics.owned.labels(shard).set(1)
        self.set_backlog(lag=0, owed=0)
        self.sample()

    def applied(self, step: Step) -> None:
        counts: dict[type, int] = step.counts() if isinstance(step, Activity) else {type(step): 1}
        for kind, count in counts.items():
            self._events[kind].inc(count)
        self._alarm.count(good=sum(counts.values()))
        self.recent_shares.add(counts.get(Share, 0))

    def committed(self, deliveries: Deliveries) -> None:
        """For the thread that writes the commits."""
        self.recent_silent.add(silent := int(np.count_nonzero(deliveries.rows["silent"])))
        self.recent_pushes.add(len(deliveries) - silent)

    def dead_lettered(self, cause: DeadLetterCause, count: int = 1) -> None:
        self.process.dead_letters.labels(self._shard, cause).inc(count)
        # A share over the claim limit was counted as good before the engine refused it, so undo that count.
        self._alarm.count(dead=count, good=-count if cause == "claim_limit" else 0)

    def skipped(self, cause: SkipCause) -> None:
        self._skipped[cause].inc()
        self._alarm.count(good=1)

    def input_lost(self, count: int) -> None:
        self.process.lost.labels(self._shard).inc(count)

    def input_reset(self, cause: ResetCause) -> None:
        self.process.resets.labels(self._shard, cause).inc()

    def set_backlog(self, *, lag: int, owed: int) -> None:
        """`lag` input messages wait to be applied, and `owed` deliveries to be committed."""
        self.process.lag.labels(self._shard).set(lag)
        self.process.owed.labels(self._shard).set(owed)

    def sample(self) -> None:
        """Update metrics from the engine. This visits every guarded user: call it once a second at most."""
        metrics, shard, engine = self.process, self._shard, self._engine
        loads = engine.view.load_summary()
        metrics.active_claims.labels(shard).set(engine.view.active_claims)
        pauses, now = engine.view.pauses.values(), time.time() * SECOND
        metrics.pauses.labels(shard).set(len(pauses))
        metrics.pause_age.labels(shard).set(max(now - min(pauses, default=now), 0) / SECOND)
        metrics.pending_pairs.labels(shard).set(engine.view.pending_pairs)
        metrics.guarded_users.labels(shard).set(loads.users)
        metrics.load_mean.labels(shard).set(loads.mean)
        metrics.load_max.labels(shard).set(loads.highest)
        rate = engine.rate
        metrics.push_price.labels(shard).set(rate.price(engine.clock) if rate else 0)
        metrics.push_cap.labels(shard).set(rate.cap if rate else 0)
        metrics.pushes_used.labels(shard).set(rate.decided.count if rate else 0)
        if engine.view.outcomes:
            leads, weights = engine.view.outcomes.take_leads()
            metrics.lead_time.observe(leads / SECOND, weights)
        totals = self._totals()
        for counter, increase in (totals - self._reported_totals).items():
            counter.inc(increase)
        self._reported_totals = totals
        self._alarm.review()

    def close(self) -> None:
        """Remove the shard's gauges, so that the shard is not counted twice once another process owns it."""
        self._alarm.review()
        for gauge in self.process.shard_gauges:
            gauge.remove(self._shard)

    def _totals(self) -> Tally[Counter]:
        """The engine's running totals, keyed by the counter that reports each."""
        metrics, counts, outcomes = self.process, self._engine.totals, self._engine.view.outcomes
        fallbacks = self._engine.view.language_fallbacks
        totals = {
            metrics.late.labels(self._shard): counts.late,
            metrics.unknown.labels(self._shard): counts.unknown_users,
            metrics.retracted.labels(self._shard): counts.retracted,
            metrics.erased.labels(self._shard): counts.erased,
            metrics.dropped.labels(self._shard): counts.dropped_notes,
            **{metrics.fallbacks.labels(self._shard, to): count for to, count in fallbacks.items()},
            metrics.over_rate: self._engine.rate.refused if self._engine.rate else 0,
            metrics.scheduled_exposed: outcomes.exposed if outcomes else 0,
            metrics.scheduled_unexposed: outcomes.unexposed if outcomes else 0,
        }
        return Tally(totals | {metrics.lps.labels(solver): count for solver, count in counts.lps.items()})


class BulkHistogram(Collector):
    """A thread-safe histogram that observes an array at a time: one share can cause a million deliveries."""

    def __init__(self, name: str, text: str, buckets: Sequence[float], registry: CollectorRegistry) -> None:
        self._name, self._help = name, text
        self._bounds = np.array([*buckets, np.inf])
        self._counts = np.zeros(len(self._bounds), np.int64)
        self._sum = 0.0
        self._lock = threading.Lock()
        registry.register(self)

    def observe(self, values: Doubles, weights: Longs | None = None) -> None:
        """`weights` says how many times each value was seen."""
        added = np.bincount(np.searchsorted(self._bounds, values), weights, len(self._bounds))
        with self._lock:
            self._counts += added.astype(np.int64)
            self._sum += float(values.sum() if weights is None else values @ weights)

    def collect(self) -> Iterator[HistogramMetricFamily]:
        with self._lock:
            counts, total = self._counts.cumsum().tolist(), self._sum
        buckets = list(zip(map(floatToGoString, self._bounds), counts, strict=True))
        yield HistogramMetricFamily(self._name, self._help, buckets=buckets, sum_value=total)
