"""`--max-rate` as text."""

import re

from scheduler.core.errors import InputError
from scheduler.core.settings import MaxRate
from scheduler.formats.limits import shown
from scheduler.formats.times import format_duration, parse_duration


def parse_rate(text: str) -> MaxRate:
    if not (found := re.fullmatch(r"\s*(\d{1,20})\s*/(.+)", str(text), re.ASCII)):
        raise InputError(
            f"max-rate must be a whole number and a duration, such as 2000/1m, not {shown(text)}"
        )
    return MaxRate(int(found[1]), parse_duration(found[2]))


def format_rate(rate: MaxRate) -> str:
    return f"{rate.pushes}/{format_duration(rate.window)}"
