"""Some of a recording's claims or days on its whole graph, so that a model is scored on what it never saw."""

import re
from dataclasses import replace
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from replay.recording import Recording
from scheduler.core.arrays import Bools, texts
from scheduler.core.errors import InputError
from scheduler.core.events import SHARE, Activity
from scheduler.formats.times import format_time


class Part(NamedTuple):
    """The parts `first` to `last`, counted from 1, of `total` equal ones."""

    first: int
    last: int
    total: int

    @classmethod
    def parse(cls, text: str) -> "Part":
        if match := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?/(\d{1,9})", text.strip()):
            part = cls(int(match[1]), int(match[2] or match[1]), int(match[3]))
            if 1 <= part.first <= part.last <= part.total:
                return part
        raise InputError(f"a part is like 1/3 (the first third) or 2-3/3 (the other two), not {text!r}")

    def __str__(self) -> str:
        return f"{self.first}{f'-{self.last}' if self.last > self.first else ''}/{self.total}"


def part_of(recording: Recording, part: Part, seed: int = 0) -> Recording:
    """The claims are shuffled by `seed` and assigned to the parts in turn. Events other than shares stay."""
    claims = pc.unique(recording.shares().objects).to_pylist()
    shuffled = sorted(claims, key=lambda claim: blake2b(f"part:{seed}:{claim}".encode()).digest())
    chosen = texts(c for place, c in enumerate(shuffled) if part.first <= place % part.total + 1 <= part.last)
    kept = recording.keeping(lambda step: pc.or_(step.kinds != SHARE, pc.is_in(step.objects, chosen)))
    return replace(kept, unmatched=Activity.of([]), name=f"{recording.name}, part {part}")


def period_of(recording: Recording, since: int, until: int) -> Recording:
    """The events before `until`, without the shares before `since`. Earlier follows and choices hold."""

    def within(events: Activity) -> Bools:
        return np.asarray((events.times < until) & ((events.times >= since) | (events.kinds != SHARE)))

    steps = recording.keeping(within).events
    events = [step for step in steps if isinstance(step, Activity) or step.time < until]
    unmatched = recording.unmatched[np.flatnonzero(within(recording.unmatched))]
    period = replace(recording, events=events, unmatched=unmatched)
    if len(times := recording.shares().times) and not len(period.shares()):
        span = f"from {format_time(int(times[0]))} to {format_time(int(times[-1]))}"
        raise InputError(f"--since and --until leave no share: those of {recording.name} run {span}")
    return period
