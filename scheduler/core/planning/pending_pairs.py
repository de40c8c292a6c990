"""Who is pending for which claim, and with what path weights.

None of this is stored, so it has to come out the same, bit for bit, after a restart. A claim's column is
therefore always made by the same steps: one product over everyone who had shared it by its *base* tick,
then one step for each later tick in which it was shared. The base moves up when the network changes,
since the old steps were taken on another graph, and every `_STEPS` steps, which bounds a restart's work.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from scheduler.core.arrays import Bools, Doubles, Ints, Longs, with_room
from scheduler.core.ledger.claims import Claim
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.parallel import Mapper, in_rounds
from scheduler.core.planning.paths.curves import Curves, exposures_for
from scheduler.core.planning.paths.table import WeightTable
from scheduler.core.planning.paths.weights import ClaimWeights, PathSummer
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER

#: Prime, so that claims born on whole seconds or minutes still move their bases at different ticks.
_STEPS = 31
_PAIRS_PER_BLOCK = 1 << 16
#: Keeps a long-faded claim from dividing by zero.
_FAINTEST = 1e-200


@dataclass(slots=True)
class _Entry:
    number: int
    column: ClaimWeights
    base: int = NEVER
    #: The tick at which the column's weights hold.
    as_of: int = NEVER


@dataclass(frozen=True)
class View:
    """The columns that can hold a pair of some least risk, at one tick."""

    numbers: Ints
    kept: Doubles
    floor: float
    slots_per_block: int


class PendingPairs:
    def __init__(self, network: LiveGraph, settings: Settings, mapper: Mapper) -> None:
        self._network = network
        self._mapper = mapper
        self._curves = Curves.of(settings)
        self._empty = ClaimWeights.empty(settings.horizon - 1)
        self._columns = WeightTable(self._curves)
        self._entries: dict[Claim, _Entry] = {}
        self._spare_numbers: list[int] = []
        self._spare_spreaders: list[PathSummer] = []
        #: By column number: the claim, and what `view` needs without a loop over claims.
        self.claims: list[Claim | None] = []
        self._serial: Longs = np.zeros(0, np.int64)
        self._as_of: Longs = np.zeros(0, np.int64)
        self._size: Longs = np.zeros(0, np.int64)
        self._most_exposures: Doubles = np.zeros(0)

    @property
    def pair_count(self) -> int:
        return int(self._size.sum())

    def update(self, claims: Iterable[Claim], tick: int, rewired: int) -> Iterator[Ints]:
        """Bring these claims up to `tick`, a few at a time. Yields the slots whose risk may have risen."""
        work = partial(self._recompute, tick=tick, rewired=rewired)
        for results in in_rounds(self._mapper, work, [(claim, self._entry(claim)) for claim in claims]):
            for claim, entry, most_exposures, _ in results:
                number = entry.number
                self._columns.put(number, entry.column)
                self._size[number], self._as_of[number] = len(entry.column.slots), entry.as_of
                self._most_exposures[number] = most_exposures
                if entry.column is self._empty and claim.forgotten:
                    self._release(claim)
            yield from (entry.column.slots if risen else self._empty.slots for _, entry, _, risen in results)

    def view(self, tick: int, min_risk: float) -> View:
        numbers = np.flatnonzero(self._size).astype(np.int32)
        numbers = numbers[np.argsort(self._serial[numbers])]
        kept = np.maximum(self._kept(tick - self._as_of[numbers]), _FAINTEST)
        floor = exposures_for(min_risk)
        # The margin allows for the maximum having been summed in another order than a pair will be.
        warm = kept * self._most_exposures[numbers] >= 0.999 * floor
        pairs = int(self._size[numbers[warm]].sum())
        # Each block searches every column, so many columns need larger blocks.
        blocks = 1 + pairs // max(_PAIRS_PER_BLOCK, 32 * int(warm.sum()))
        return View(numbers[warm], kept[warm], floor, self._network.slot_count // blocks + 1)

    def estimates(self, view: View, first: int, wanted: Bools) -> Estimates:
        return self._columns.estimates(view.numbers, view.kept, view.floor, first, wanted)

    def _kept(self, ages: Longs) -> Doubles:
        """Python's `pow`, once for each age: numpy's may round differently at another place in an array."""
        distinct = sorted(set(ages.tolist()))
        powers = np.array([self._curves.retention**age for age in distinct], np.float64)
        return powers[np.searchsorted(distinct, ages)]

    def _entry(self, claim: Claim) -> _Entry:
        if claim not in self._entries:
            if not self._spare_numbers:
                self._spare_numbers.append(len(self.claims))
                self._columns.put(len(self.claims), self._empty)
                self.claims.append(None)
                count = len(self.claims)
                self._serial, self._as_of = with_room(self._serial, count), with_room(self._as_of, count)
                self._size = with_room(self._size, count)
                self._most_exposures = with_room(self._most_exposures, count)
            number = self._spare_numbers.pop()
            self.claims[number], self._serial[number] = claim, claim.serial
            self._entries[claim] = _Entry(number, self._empty)
        return self._entries[claim]

    def _release(self, claim: Claim) -> None:
        number = self._entries.pop(claim).number
        self.claims[number] = None
        self._spare_numbers.append(number)

    def _recompute(
        self, task: tuple[Claim, _Entry], tick: int, rewired: int
    ) -> tuple[Claim, _Entry, float, bool]:
        """May run on another thread, so it writes to nothing but its own entry."""
        claim, entry = task
        ticks = sorted(claim.by_tick)
        del ticks[bisect_right(ticks, tick) :]
        if claim.forgotten or not ticks:
            entry.column = self._empty
            return claim, entry, 0.0, False

        base = max(ticks[max(0, len(ticks) - 1 - (len(ticks) + claim.born) % _STEPS)], rewired)
        steps = []
        if base != entry.base:
            entry.column, entry.base, entry.as_of = self._empty, base, base
            steps.append((base, ticks[: bisect_right(ticks, base)]))
        steps += [(later, [later]) for later in ticks[bisect_right(ticks, entry.as_of) :]]
        try:
            spreader = self._spare_spreaders.pop()
        except IndexError:
            spreader = PathSummer(len(self._curves.ever))
        for step, step_ticks in steps:
            users, shared = claim.shared_in(step_ticks)
            weights = self._network.boosted(self._kept(step - shared), users, claim.origin).astype(np.float32)
            kept = self._curves.retention ** (step - entry.as_of)
            entry.column, entry.as_of = spreader.add(self._network, entry.column, kept, users, weights), step
        self._spare_spreaders.append(spreader)

        entry.column, most = entry.column.without(claim.settled, self._curves.ever)
        return claim, entry, most, bool(steps)
