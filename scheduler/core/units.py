"""Times and durations are whole microseconds, so that no rounding can move an event across a tick."""

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
#: Before any time that an event can carry, yet safe to subtract from one.
NEVER = -(2**61)
FOREVER = -NEVER
#: No wait or idle time counts as more ticks than this. It keeps every LP well scaled. A power of 2.
LONGEST_WAIT = 1024
