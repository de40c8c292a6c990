"""Times and durations are whole microseconds, so that no rounding can move an event across a tick."""

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
#: A time before any that an event can carry, yet safe to subtract from one without overflow.
NEVER = -(2**61)
FOREVER = -NEVER
#: The cap, in ticks, on the estimated time to an exposure and on the time since a user's last prebunk. It
#: keeps the scheduling linear programs well scaled, and must be a power of 2.
LONGEST_WAIT = 1024
