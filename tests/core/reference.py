"""The paper's three algorithms on networkx: one user at a time, every tick, nothing cached.

It shares no code with the engine but the event types and a hash, and is meant to be checked by reading.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction

import networkx as nx

from scheduler.core.arrays import texts
from scheduler.core.events import (
    ALL_CLAIMS,
    Erase,
    Follow,
    Guard,
    Pause,
    Resume,
    Retract,
    Share,
    Unfollow,
    Unguard,
)
from scheduler.core.network.ids import hashes
from scheduler.core.units import HOUR

LONGEST_WAIT = 1024


@dataclass
class Claim:
    last_shared: int
    sharers: dict = field(default_factory=dict)  # user -> the tick of their first share
    prebunked: set = field(default_factory=set)
    posted: dict = field(default_factory=dict)  # user -> when they made that share
    ramp: tuple = (0, 0)  # when its last pause ended, and how long scheduled prebunks are spread out
    held: set = field(default_factory=set)  # exposed during a pause


class Reference:
    def __init__(self, world):
        self.settings, self.tick = world.settings, world.settings.tick
        self.follows = world.follows.copy()
        self.guard_by_default = world.guarded is None
        self.opted = dict.fromkeys(world.guarded or [], True)
        self.claims, self.retracted, self.last_delivery = {}, set(), {}
        self.erased, self.opted_out_at, self.pauses, self.now = set(), {}, {}, 0
        #: `silent` has the deliveries that are stale, or were held by a pause.
        self.deliveries, self.silent = [], []

        now = self.tick_of(world.events[0].time)
        for event in world.events:
            while now < self.tick_of(event.time):
                self.close(now)
                now += 1
            self.apply(event)
        self.close(now)

    def tick_of(self, time):
        return -(-time // self.tick)

    def guarded(self):
        return [user for user in self.follows if self.opted.get(user, self.guard_by_default)]

    def unprebunked(self, user):
        running = ((name, claim) for name, claim in self.claims.items() if not self.is_paused(name))
        return {n: c for n, c in running if user not in c.prebunked and user not in c.sharers}

    def is_paused(self, name):
        return name in self.pauses or ALL_CLAIMS in self.pauses

    def expire(self, before):
        ttl = self.settings.claim_ttl
        self.claims = {
            n: c for n, c in self.claims.items() if c.last_shared + ttl >= before or self.is_paused(n)
        }

    def in_reach(self, user, claim, hops):
        upstream = nx.single_source_shortest_path_length(self.follows, user, hops)
        return any(other in claim.sharers for other in upstream)

    def deliver(self, user, name, time, reason):
        self.claims[name].prebunked.add(user)
        self.last_delivery[user] = time
        self.deliveries.append((time, user, name, reason))

    def apply(self, event):
        self.now = max(self.now, event.time)
        self.expire(self.now)
        was_paused = set(filter(self.is_paused, self.claims))
        self.record(event)
        for user in self.guarded():
            for name, claim in self.claims.items():
                if self.is_paused(name) and any(other in claim.sharers for other in self.follows[user]):
                    claim.held.add(user)
            for name, claim in self.unprebunked(user).items():
                shared = [claim.posted[other] for other in self.follows[user] if other in claim.sharers]
                if shared or user in claim.held:  # Algorithm 2
                    self.deliver(user, name, event.time, "exposed")
                    if name in was_paused or self.now - min(shared) > (self.settings.stale_after or math.inf):
                        self.silent.append(self.deliveries[-1])
                elif self.settings.policy == "early" and self.in_reach(user, claim, self.settings.horizon):
                    self.deliver(user, name, event.time, "early")  # Algorithm 1
        for name, claim in self.claims.items():
            if not self.is_paused(name):
                claim.held.clear()

    def record(self, event):
        match event:
            case Share(user, name, time, posted) if name not in self.retracted and user not in self.erased:
                claim = self.claims.setdefault(name, Claim(time))
                claim.last_shared = time
                claim.sharers.setdefault(user, self.tick_of(time))
                claim.posted.setdefault(user, posted or time)
            case Follow(user, followee, _, probability) if user != followee and not self.erased & {
                user,
                followee,
            }:
                self.follows.add_edge(user, followee, p=probability)
            case Unfollow(user, followee) if self.follows.has_edge(user, followee):
                self.follows.remove_edge(user, followee)
            case Guard(user, time) if time >= self.opted_out_at.get(user, 0):
                self.opted[user] = True
                self.erased.discard(user)
            case Unguard(user, time) | Erase(user, time):
                self.opted[user], self.opted_out_at[user] = False, max(time, self.opted_out_at.get(user, 0))
                if isinstance(event, Erase):
                    self.erase(user)
            case Retract(name):
                self.retracted.add(name)
                self.claims.pop(name, None)
            case Pause(name, time):
                self.pauses.setdefault(name, time)
            case Resume(name, time) if name in self.pauses:
                since = self.pauses.pop(name)
                for claim in (c for n, c in self.claims.items() if name in (n, ALL_CLAIMS)):
                    claim.last_shared += time - max(since, claim.last_shared)
                    claim.ramp = time, min(time - since, 6 * HOUR)

    def erase(self, user):
        self.erased.add(user)
        self.follows.remove_nodes_from([user])
        self.follows.add_node(user)
        self.last_delivery.pop(user, None)
        for claim in self.claims.values():
            claim.sharers.pop(user, None)
            claim.posted.pop(user, None)
            claim.prebunked.discard(user)
            claim.held.discard(user)

    def close(self, now):
        time = now * self.tick
        self.expire(time + 1)
        if self.settings.policy == "equidistant":
            for user in self.guarded():
                for name in self.equidistant(user, now):
                    self.deliver(user, name, time, "scheduled")

    def equidistant(self, user, now):
        """Algorithm 3, in exact arithmetic and ticks from now."""
        deadlines = {}
        for name, claim in self.unprebunked(user).items():
            (start, length), point = claim.ramp, sum(hashes(texts([user, name])).tolist()) % 2**32 / 2**32
            is_ready = not length or point <= (now * self.tick - start) / length
            if is_ready and self.in_reach(user, claim, self.settings.horizon):
                risk, wait = self.estimate(user, claim, now)
                if risk >= self.settings.min_risk:
                    deadlines[name] = wait - 1
        if not deadlines:
            return []
        order = sorted(deadlines, key=deadlines.get)
        t0 = max(Fraction(self.last_delivery.get(user, 0), self.tick) - now, Fraction(-LONGEST_WAIT))
        d = [deadlines[name] for name in order]
        u = min(
            [(d[i] - t0) / (i + 1) for i in range(len(d))] + [Fraction(d[i], i) for i in range(1, len(d))]
        )
        if len(d) == 1:  # A lone claim's deadline counts from its first share or the last delivery.
            t0, u = max(t0, min(self.claims[order[0]].sharers.values()) - now), d[0]
        first_is_due = t0 + u <= Fraction(1, 10**6)
        return [name for i, name in enumerate(order) if d[i] == 0 or (i == 0 and first_is_due)]

    def estimate(self, user, claim, now):
        """The chance of ever being exposed, and the ticks within which a quantile of it falls."""
        r = 0.5 ** (self.tick / self.settings.model.half_life)
        paths, weights = Counter(self.follows.successors(user)), {}
        for hops in range(1, self.settings.horizon):
            longer = Counter()
            for follower, weight in paths.items():
                for _, followee, p in self.follows.out_edges(follower, data="p"):
                    longer[followee] += weight * -math.log(1 - p)
            paths = longer
            weights[hops] = sum(paths[s] * r ** (now - tick) for s, tick in claim.sharers.items())

        risk = 1.0 if r == 1 else -math.expm1(-sum(w / (1 - r) ** h for h, w in weights.items()))
        exposures = 0.0
        for n in range(1, LONGEST_WAIT):
            exposures += sum(w * math.comb(n - 1, h - 1) * r ** (n - h) for h, w in weights.items() if h <= n)
            if -math.expm1(-exposures) >= self.settings.quantile * risk:
                return risk, n
        return risk, LONGEST_WAIT
