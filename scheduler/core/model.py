"""The propagation model: discrete susceptible-infected (SI) spread, in which a share's influence fades.

An edge's *hazard* is -ln(1 - p), for the chance p that a claim crosses it in one tick.
"""

import math
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from scheduler.core.arrays import Floats, Ints
from scheduler.core.errors import InputError
from scheduler.core.units import HOUR

#: The cap on an edge's probability, since a certain edge would have an infinite hazard.
_NEARLY_CERTAIN = 1 - 1e-6
MAX_EXPONENT = 2
MAX_FACTOR = 10_000
#: The default limit on deliveries when fitting, as a multiple of the `delayed` policy's.
DEFAULT_MAX_VOLUME = 1.5

#: Users' ids, each with how many claims of a recording they shared. Any other user has 0.
PastShares: TypeAlias = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Budget:
    """The limits that a model's `min_risk` was fitted to, and the results on the recorded shares.

    For information only. A *volume* is a number of deliveries, and a *peak* is the users' mean peak load (a
    decaying count of a user's prebunks). Both are multiples of what the `delayed` policy gives.
    """

    max_volume: float
    max_peak: float
    expected_volume: float
    expected_peak: float
    #: The fraction of exposures that are prebunked a tick or more ahead.
    expected_warned: float
    #: The settings that the figures hold for, along with the model's tick.
    policy: str
    beta: float
    horizon: int
    claim_ttl: int
    #: False if the recording was too small to validate `min_risk` on held-out claims.
    on_unseen_claims: bool = True

    def __post_init__(self) -> None:
        if not (1 <= self.max_volume < math.inf and 0 < self.max_peak < math.inf):
            raise InputError("a budget's max_volume must be 1 or more, and its max_peak above 0")


@dataclass(frozen=True)
class Model:
    """The parameters of how claims spread. Durations are in microseconds."""

    #: The tick length that `probability` is for. The probability is converted if the engine's tick differs.
    tick: int = HOUR
    #: The chance that a fresh share crosses an edge within one tick, if the sharer has one follower.
    probability: float = 0.005
    #: A share's hazard halves in this time. `math.inf` gives the plain SI model, in which nothing fades.
    half_life: float = 6.0 * HOUR
    #: An edge's hazard is divided by this power of the followee's number of followers.
    dilution: float = 0.0
    #: The hazard of a claim's first share is this many times that of a later one.
    origin_boost: float = 1.0
    #: A factor on every hazard. Real paths are correlated, so treating them as independent overstates risk.
    calibration: float = 1.0
    #: The value of `Settings.min_risk` that suits this model. It applies unless the user gives another.
    min_risk: float | None = None
    #: Scales the peak load that the `leveled` policy expects, and sends up to. Less gives a lower peak.
    headroom: float = 1.0
    budget: Budget | None = None
    #: A share's hazard is divided by this power of 1 + its claim's age in ticks when it was shared.
    ageing: float = 0.0
    #: A share's hazard is divided by this power of its claim's number of sharers at the end of its tick.
    crowding: float = 0.0
    #: An edge's hazard is divided by this power of 1 + the followee's count of claims in `past_shares`.
    fatigue: float = 0.0
    past_shares: PastShares = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self.tick <= 0 or not self.half_life > 0:
            raise InputError("a model's tick and half-life must be longer than 0")
        if not 0 <= self.probability <= 1:
            raise InputError(f"a model's probability must be from 0 to 1, not {self.probability}")
        for name in ("dilution", "ageing", "crowding", "fatigue"):
            if not 0 <= (exponent := getattr(self, name)) <= MAX_EXPONENT:
                raise InputError(f"a model's {name} must be from 0 to {MAX_EXPONENT}, not {exponent}")
        if self.min_risk is not None and not 0 <= self.min_risk <= 1:
            raise InputError(f"a model's min_risk must be from 0 to 1, not {self.min_risk}")
        if not 0 < self.headroom <= 1:
            raise InputError(f"a model's headroom must be above 0 and at most 1, not {self.headroom}")
        for name, factor in (("origin_boost", self.origin_boost), ("calibration", self.calibration)):
            if not 0 < factor <= MAX_FACTOR:
                raise InputError(f"a model's {name} must be above 0 and at most {MAX_FACTOR}, not {factor}")

    def retention(self, tick: int) -> float:
        """The fraction of a share's hazard that is left after one tick."""
        return math.pow(0.5, tick / self.half_life)

    def edge_hazards(self, tick: int, followers: Ints) -> Floats:
        """For each follower count, the default hazard per `tick` of an edge to a followee with that count."""
        fading = -math.log(2) / self.half_life
        ratio = math.expm1(fading * tick) / math.expm1(fading * self.tick) if fading else tick / self.tick
        scale = np.float32(ratio * self.calibration)
        undiluted = hazards(np.array([self.probability], np.float32))[0] * scale
        # Use Python's `pow`, once per count: numpy's rounding can depend on an element's index in the array.
        by_count = np.zeros(followers.max(initial=0) + 1, np.float32)
        counts = np.unique(followers)
        by_count[counts] = [undiluted * max(count, 1) ** -self.dilution for count in counts.tolist()]
        return by_count[followers]


#: The model used when no model file is given. It schedules few prebunks on sparse and dense recorded graphs
#: alike. That would not hold with an `origin_boost`, so only the `fit` command sets one.
DEFAULT_MODEL = Model(tick=HOUR, probability=0.025, half_life=6.0 * HOUR, dilution=0.5)


def hazards(probability: Floats) -> Floats:
    """Convert probabilities to hazards, -ln(1 - p), which add up over independent chances."""
    result: Floats = -np.log1p(-np.minimum(probability, np.float32(_NEARLY_CERTAIN)))
    return result
