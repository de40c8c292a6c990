"""The scheduling options and their defaults."""

from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np

from scheduler.core.arrays import Bools, Longs, Texts, texts
from scheduler.core.errors import InputError
from scheduler.core.limits import DEFAULT_LIMITS, Limits
from scheduler.core.local_time import ALL_IN_UTC, QuietHours, Zones
from scheduler.core.model import DEFAULT_MODEL, Model
from scheduler.core.units import DAY, MINUTE

SOLVERS = ("glop", "closed-form")
MAX_HORIZON = 16
MAX_DAILY_CAP = 10**9
MAX_PUSHES = 10**12


def beta_for(beta: float | None, half_life: int | None, tick: int) -> float:
    """The beta that is given, or the one that halves a load in `half_life`, or else the default."""
    if half_life is None:
        return Settings.beta if beta is None else beta
    if beta is not None:
        raise InputError("give --beta or --load-half-life, not both: each says how fast a load fades")
    if half_life <= 0:
        raise InputError("load-half-life must be longer than 0")
    # A lower power would round to 0, which has no logarithm.
    return float(0.5 ** min(tick / half_life, 1000))


@dataclass(frozen=True, eq=False)
class UserLanguages:
    """Parallel columns: the users whose language is configured, and its tag. An event may name another."""

    users: Texts = field(default_factory=lambda: texts(()))
    tags: Texts = field(default_factory=lambda: texts(()))


NO_LANGUAGES = UserLanguages()


@dataclass(frozen=True)
class MaxRate:
    """At most `pushes` deliveries may interrupt in each `window` since the Unix epoch, over all shards."""

    pushes: int
    window: int
    #: The shards that a replay divides the pushes among. An engine is told of its own shard separately.
    shards: int = 1
    #: Ignore priorities, as a baseline for comparisons. No option sets this.
    is_first_come: bool = False

    def __post_init__(self) -> None:
        if not (1 <= self.pushes <= MAX_PUSHES and self.window > 0):
            raise InputError(f"max-rate must be 1 to {MAX_PUSHES:,} pushes in a time longer than 0")
        if self.pushes < self.shards:
            raise InputError(
                f"--max-rate allows {self.pushes} in a window, which leaves none for some of the "
                f"{self.shards} shards: give a longer window with at least {self.shards} pushes"
            )


@dataclass(frozen=True)
class Settings:
    """Everything but the graph and the events that decides a delivery. Durations are in microseconds."""

    policy: str = "equidistant"
    tick: int = MINUTE
    claim_ttl: int = 30 * DAY
    #: A user's load, the decaying count of their prebunks, is multiplied by this every tick.
    beta: float = 0.9
    #: A claim may be prebunked for a user once a sharer is within this many follow-hops.
    horizon: int = 2
    solver: str = "closed-form"
    estimator: str = "hazard"
    #: A prebunk is scheduled only if the estimated chance of exposure is at least this.
    min_risk: float = 0.33
    model: Model = DEFAULT_MODEL
    quiet_hours: QuietHours | None = None
    #: The most deliveries that may interrupt a user in one local calendar day.
    daily_cap: int | None = None
    max_rate: MaxRate | None = None
    zones: Zones = ALL_IN_UTC
    #: A prebunk's deadline is this quantile of the estimated time until the user's exposure.
    quantile: float = 0.1
    #: The most linear programs that the GLOP solver is given in one tick. The closed form solves the rest.
    max_lps: int = 1_000
    #: While this many claims are active, a share of a new claim is refused.
    max_claims: int = 100_000
    #: The fraction of guarded users in the control group, who are treated as if they were not guarded.
    holdout: float = 0.0
    #: A delivery for a share that is older than this does not interrupt its user.
    stale_after: int | None = None
    #: Whether deliveries leave out whose share exposed the user.
    omit_followee: bool = False
    #: The language of the prebunk for a user whose own language has none.
    language: str | None = None
    user_languages: UserLanguages = NO_LANGUAGES
    limits: Limits = DEFAULT_LIMITS

    def __post_init__(self) -> None:
        cap = self.daily_cap or 0
        is_valid_cap = isinstance(cap, Integral) and 0 <= cap <= MAX_DAILY_CAP
        for name, holds, rule in (
            ("tick", self.tick > 0, "longer than 0"),
            ("claim_ttl", self.claim_ttl > 0, "longer than 0"),
            ("stale_after", self.stale_after is None or self.stale_after > 0, "longer than 0"),
            ("beta", 0 < self.beta <= 1, "above 0 and at most 1"),
            ("horizon", 1 <= self.horizon <= MAX_HORIZON, f"from 1 to {MAX_HORIZON}"),
            ("solver", self.solver in SOLVERS, " or ".join(SOLVERS)),
            ("min_risk", 0 <= self.min_risk <= 1, "from 0 to 1"),
            ("daily_cap", is_valid_cap, f"a whole number from 0 to {MAX_DAILY_CAP:,}"),
            ("quantile", 0 < self.quantile <= 0.5, "above 0 and at most 0.5"),
            ("max_lps", self.max_lps >= 0, "0 or more"),
            ("max_claims", self.max_claims >= 1, "1 or more"),
            ("holdout", 0 <= self.holdout < 1, "a part from 0 to below 1, such as 0.1"),
        ):
            if not holds:
                raise InputError(f"{name.replace('_', '-')} must be {rule}, not {getattr(self, name)!r}")

    @property
    def limits_interruptions(self) -> bool:
        return self.quiet_hours is not None or self.daily_cap is not None

    def for_shards(self, count: int) -> "Settings":
        """These settings with `max_rate` divided among this many shards. Nothing else depends on that."""
        return replace(self, max_rate=self.max_rate and replace(self.max_rate, shards=count))

    def is_stale(self, posted: Longs, at: Longs | int) -> Bools:
        """Whether each share, made at `posted`, is too old for its delivery at `at` to interrupt."""
        return np.zeros(len(posted), np.bool_) if self.stale_after is None else at - posted > self.stale_after

    def tick_of(self, time: int) -> int:
        """The number of the first tick that closes at or after `time`."""
        return -(-time // self.tick)

    def tick_end(self, time: int) -> int:
        """The first tick boundary at or after `time`."""
        return self.tick_of(time) * self.tick
