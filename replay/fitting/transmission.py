"""The model under which the recorded shares are most likely.

A *contact* is a share and one follower who had not shared the claim when the share's tick closed. In each
later tick the contact has the hazard

    h * origin_boost^(the share was the claim's first) * followers^-dilution * retention^(its age in ticks)

and the follower shares with the chance 1 - exp(-the sum over their contacts). A follower who shares within
the contact's own tick is left out, since no scheduled prebunk could have come between the two.
"""

import math
from typing import NamedTuple

import numpy as np

from replay.scoring.history import History, Life
from replay.scoring.spans import END
from scheduler.core.arrays import Bools, Doubles, Longs
from scheduler.core.errors import InputError
from scheduler.core.model import MAX_EXPONENT, MAX_FACTOR, Model

#: With more contacts than this, only those of a random part of the followers are used.
_MAX_CONTACTS = 400_000
#: A half-life this many times the oldest contact's age cannot be told from plain SI.
_NO_FADING_RATIO = 100
#: A contact is old after the time in which this part of the transmissions came, and a few ticks more.
_OLD_QUANTILE, _OLD_EXTRA_TICKS = 0.9, 3


class Contacts(NamedTuple):
    """A row for each contact. Ages count the ticks after the share's, from 0."""

    #: A number for the claim and the follower, and that of the tick at age 0.
    pair: Longs
    first: Longs
    log_followers: Doubles
    from_origin: Bools
    #: The follower did not share at the ages from `since` up to, and without, `until`.
    since: Longs
    until: Longs
    #: If they then shared at age `until`, a number for that share, and else -1.
    outcome: Longs

    @classmethod
    def of(cls, history: History, tick: int) -> "Contacts":
        followers = np.diff(history.follows.indptr)
        total = sum(int(followers[life.sharers.users].sum()) for life in history.lives)
        watched = np.random.default_rng(0).random(len(followers)) * total <= _MAX_CONTACTS
        links = history.follows.into(watched)
        # By step; the step after the last is in the tick after the last.
        ticks = -(-np.append(history.times, history.times[-1:] + tick) // tick)
        shared_at = np.full(len(followers), END, np.int32)

        def contacts(number: int, life: Life) -> "Contacts":
            sharers = life.sharers
            rows, reached = links.cross(sharers)
            np.minimum.at(shared_at, sharers.users, sharers.since)
            own = shared_at[reached.users]
            shared_at[sharers.users] = END
            shared = own < reached.until
            # A contact ends with the follower's share, the follow, the claim's life or the recording.
            last = np.minimum(ticks.take(np.minimum(own, reached.until), mode="clip"), life.ended // tick + 1)
            first = ticks[sharers.since[rows]] + 1
            since, until = ticks[reached.since] + 1 - first, last - first
            kept = since <= until
            return cls(
                reached.users[kept].astype(np.int64) + number * len(followers),
                first[kept],
                np.log(followers[sharers.users[rows[kept]]]),
                sharers.since[rows[kept]] == sharers.since.min(),
                since[kept],
                until[kept],
                np.where(shared, own, -1)[kept].astype(np.int64),
            )

        parts = [contacts(number, life) for number, life in enumerate(history.lives)]
        if not any((part.outcome >= 0).any() for part in parts):
            raise InputError(
                "nothing to fit: no user shared a claim in a later tick than someone they follow. "
                "Check the direction of the graph's edges, or try a shorter --tick"
            )
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True))).without_late_ticks()

    def without_late_ticks(self) -> "Contacts":
        """Ignore a follower once their newest contact is old, so that rare late shares set no half-life.

        The rule looks only at the past and drops all their contacts at once, so it biases nothing.
        """
        hits = self.outcome >= 0
        patience = int(np.quantile((self.until - self.since)[hits], _OLD_QUANTILE)) + _OLD_EXTRA_TICKS
        order = np.lexsort((self.first + self.since, self.pair))
        rows = self.where(order)
        starts = rows.first + rows.since
        new_pair = np.diff(rows.pair, prepend=-1) != 0
        renewed = np.append(~new_pair[1:] & (np.diff(starts) <= patience), False)
        ends = np.where(renewed, starts.max(), starts) + patience
        last_age = np.minimum.reduceat(ends, np.flatnonzero(new_pair))[np.cumsum(new_pair) - 1] - rows.first
        rows = rows._replace(
            until=np.minimum(rows.until, last_age), outcome=np.where(rows.until < last_age, rows.outcome, -1)
        )
        return rows.where(rows.since < last_age)

    def where(self, rows: Bools | Longs) -> "Contacts":
        return Contacts._make(column[rows] for column in self)

    @property
    def transmissions(self) -> int:
        return len(np.unique(self.outcome[self.outcome >= 0]))


def most_likely(contacts: Contacts, tick: int, *, plain: bool = False) -> Model:
    """Fading, dilution and a boost are each kept only if the Bayesian information criterion favours it.

    `plain` gives every edge and every share the same chance, as the simulator does.
    """
    from scipy.optimize import minimize  # Slow to import.

    hits = np.flatnonzero(contacts.outcome >= 0)
    shares = np.unique(contacts.outcome[hits], return_inverse=True)[1]
    lags, spans = contacts.until[hits], contacts.until - contacts.since
    count = contacts.transmissions

    def loss(point: Doubles) -> float:
        """Minus the log-likelihood, per transmission."""
        log_hazard, log_fading, dilution, log_boost = point
        fading = math.exp(log_fading)
        logs = log_hazard - dilution * contacts.log_followers + log_boost * contacts.from_origin
        resisted = np.exp(logs - fading * contacts.since) * np.expm1(-fading * spans) / math.expm1(-fading)
        pressure = np.bincount(shares, np.exp(np.maximum(logs[hits] - fading * lags, -600)))
        # A weak prior towards plain SI keeps a handful of cascades from giving extreme values.
        prior = 2 * dilution**2 + log_boost**2 / 8
        return float(resisted.sum() - np.log(-np.expm1(-pressure)).sum() + prior) / count

    slowest = math.log(math.log(2) / (_NO_FADING_RATIO * (1 + int(contacts.until.max()))))
    ranges = {
        "hazard": (-40.0, 2.0),
        "fading": (slowest, 2.0),
        "dilution": (0.0, 0.0 if plain else MAX_EXPONENT),
        "boost": (0.0, 0.0) if plain else (-5.0, math.log(MAX_FACTOR) - 1e-6),
    }
    lifetime = 1 + float(lags.mean())
    start = [math.log(count / (count + np.minimum(spans, lifetime).sum())), -math.log(lifetime), 0, 0]
    best = minimize(loss, start, method="L-BFGS-B", bounds=list(ranges.values()))
    for name, neutral in (("boost", 0.0), ("dilution", 0.0), ("fading", slowest)):
        without = ranges | {name: (neutral, neutral)}
        if without != ranges:
            simpler = minimize(loss, best.x, method="L-BFGS-B", bounds=list(without.values()))
            if 2 * count * (simpler.fun - best.fun) < max(math.log(count), 2):
                best, ranges = simpler, without

    log_hazard, log_fading, dilution, log_boost = best.x.tolist()
    ticks = float(f"{math.log(2) / math.exp(log_fading):.3g}")
    return Model(
        tick=tick,
        probability=-math.expm1(-math.exp(log_hazard)),
        half_life=max(1, round(tick * ticks)) if log_fading > slowest else math.inf,
        dilution=dilution,
        origin_boost=math.exp(log_boost),
    )
