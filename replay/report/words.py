"""Numbers as a reader would say them."""

from scheduler.core.units import DAY, HOUR, MINUTE, SECOND

_UNITS = {"year": 365 * DAY, "day": DAY, "hour": HOUR, "minute": MINUTE}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def percent(share: float) -> str:
    """Rounding never turns some into none, or most into all."""
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def duration(microseconds: float) -> str:
    """In the largest unit of which there is exactly one or at least two: 90 minutes, not 1.5 hours."""
    fitting = (unit for unit in _UNITS.items() if microseconds >= 2 * unit[1] or microseconds == unit[1])
    name, size = next(fitting, ("second", SECOND))
    amount = microseconds / size
    number = f"{amount:,.0f}" if amount >= 10 else f"{amount:.2g}"
    return f"{number} {name}{'' if number == '1' else 's'}"


def against(ratio: float) -> str:
    """Such as "48% smaller than", to be followed by what it is a ratio to."""
    if abs(ratio - 1) <= 0.005:
        return "about the same as"
    if ratio >= 2:
        return f"{ratio:,.1f} times as large as"
    return f"{abs(ratio - 1):.0%} {'smaller' if ratio < 1 else 'larger'} than"
