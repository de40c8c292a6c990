"""`equidistant` at horizon 2 in plain numpy and scipy.sparse, on dense guarded-by-claims tables."""

import numpy as np
from scipy.sparse import csr_array

from scheduler.core.units import FOREVER, LONGEST_WAIT, NEVER
from tests.core.worlds import hazards_of


class PlainEngine:
    def __init__(self, graph, settings, guarded, claims):
        size = graph.user_count
        self.names, self.settings, self.claims = (
            graph.names,
            settings,
            {name: n for n, name in enumerate(claims)},
        )
        self.users = np.sort(graph.names.find(guarded))
        hazards = hazards_of(graph, settings.model, settings.tick)
        self.H = csr_array((hazards, graph.followers, graph.indptr), shape=(size, size))
        self.A = csr_array(self.H[:, self.users].astype(bool), dtype=np.float32)
        own = csr_array((np.ones(len(self.users)), (self.users, np.arange(len(self.users)))), self.A.shape)
        self.concerned = self.A + own
        self.shared = np.zeros((len(claims), size), bool)
        self.settled = np.zeros((len(self.users), len(claims)), bool)
        self.hazard = np.zeros(self.settled.shape, np.float32)
        self.last = np.full(len(self.users), NEVER)
        self.first_shared = np.full(len(claims), FOREVER)

    def tick(self, at, shares):
        """Returns how many deliveries were exposures, and the users and claims of the scheduled ones."""
        users = self.names.find(shares.users)
        claims = np.array([self.claims[name] for name in shares.objects.to_pylist()])
        return self.expose(users, claims, shares.times), self.schedule(at, users, claims)

    def expose(self, users, claims, times):
        share, slot = self.concerned[users].tocoo().coords
        _, first = np.unique(slot.astype(np.int64) * len(self.claims) + claims[share], return_index=True)
        share, slot = share[first], slot[first]
        owed = ~self.settled[slot, claims[share]] & (self.users[slot] != users[share])
        self.settled[slot, claims[share]] = True
        np.maximum.at(self.last, slot[owed], times[share[owed]])
        return int(owed.sum())

    def schedule(self, at, users, claims):
        settings, kept = self.settings, self.settings.model.retention(self.settings.tick)
        new = ~self.shared[claims, users]
        self.shared[claims, users] = True
        self.first_shared[claims] = np.minimum(self.first_shared[claims], at)
        x = csr_array((new[new], (claims[new], users[new])), self.shared.shape).astype(np.float32)
        self.hazard *= kept
        self.hazard += (x @ self.H @ self.A).toarray().T

        exposures = self.hazard / np.float32(1 - kept)
        risk = -np.expm1(-exposures)
        with np.errstate(all="ignore"):
            wait = np.log1p(np.log1p(-settings.quantile * risk) / exposures) / np.float32(np.log(kept))
        pending = ~self.settled & (self.hazard > 0) & (risk >= settings.min_risk)
        deadline = np.where(pending, np.clip(np.ceil(wait), 1, LONGEST_WAIT) - 1, np.inf)

        # The closed form says that the first claim is due if d_i <= (i - 1) idle for any i.
        idle = np.minimum((at - self.last) / settings.tick, LONGEST_WAIT).astype(np.float32)
        before = np.arange(len(self.claims), dtype=np.float32)
        slots = np.flatnonzero((np.sort(deadline, axis=1) <= idle[:, None] * before).any(axis=1))
        lone, soonest = np.flatnonzero(pending.sum(axis=1) == 1), deadline.argmin(axis=1)
        waited = np.minimum(idle[lone], (at - self.first_shared[soonest[lone]]) / settings.tick)
        slots = np.union1d(slots, lone[deadline[lone, soonest[lone]] <= waited])
        due = deadline == 0
        due[slots, soonest[slots]] = True
        self.settled |= due
        slots, claims = np.nonzero(due)
        self.last[slots] = at
        return self.users[slots], claims
