"""A recording's pauses, as spans of steps."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from replay.scoring.spans import END, START, held
from scheduler.core.arrays import Ints, Longs
from scheduler.core.events import ALL_CLAIMS, Change, Pause, Resume


def pauses_by_name(changes: Mapping[int, Change]) -> dict[str, list[tuple[int, int]]]:
    """By the claim that is named, or `ALL_CLAIMS`: the step of each pause and of its resume, or `END`."""
    switches = defaultdict(list)
    for step, change in changes.items():
        if isinstance(change, Pause | Resume):
            switches[change.claim].append((step, isinstance(change, Pause)))
    return {name: list(held(False, switched)) for name, switched in switches.items()}


class Pauses(NamedTuple):
    """The pauses that apply to one claim: its own and those of all claims, which may overlap."""

    #: The steps of each pause and its resume, in the order of the resumes.
    each: list[tuple[int, int]]
    #: The disjoint spans in which the claim is paused. The first is empty, so that every step has one before.
    since: Ints
    until: Ints

    @classmethod
    def of(cls, claim: str, by_name: Mapping[str, list[tuple[int, int]]]) -> "Pauses":
        each, merged = [*by_name.get(claim, ()), *by_name.get(ALL_CLAIMS, ())], [[START, START]]
        for since, until in sorted(each):
            if since < merged[-1][1]:
                merged[-1][1] = max(merged[-1][1], until)
            else:
                merged.append([since, until])
        return cls(sorted(each, key=lambda pause: pause[1]), *np.array(merged, np.int32).T)

    def next_unpaused(self, steps: Ints) -> Ints:
        """Each step, or if the claim is paused then, the step at which it no longer is, or `END`."""
        return np.maximum(steps, self.until[self.since.searchsorted(steps, "right") - 1])

    def expiries(self, shares: Ints, times: Longs, ttl: int, never: int) -> Longs:
        """For the share at each of these steps, when the claim expires if no other share follows."""
        counted_from = times[shares]
        for since, until in self.each:
            paused_at = times[self.since[self.since.searchsorted(since, "right") - 1]]
            extended = (shares < until) & (counted_from + ttl >= paused_at)
            if until == END:
                counted_from[extended] = never - ttl
            else:
                counted_from[extended] += times[until] - np.maximum(counted_from[extended], times[since])
        return counted_from + ttl
