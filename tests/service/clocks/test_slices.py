"""How the wall clock divides a tick's work, on a clock that only that work moves."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from scheduler.service.clocks import wall
from scheduler.service.clocks.merge import Merge

STEP, BUDGET, SETTINGS = 0.001, 0.0105, Settings()


@pytest.fixture
def ticking(monkeypatch):
    """A clock whose tick never ends, and a function that lets time pass."""
    seconds = 1_000.0

    def pass_time(ticks):
        nonlocal seconds
        seconds += ticks * SETTINGS.tick / SECOND

    def endless_tick(*_):
        nonlocal seconds
        while True:
            seconds += STEP
            yield []

    monkeypatch.setattr(wall, "now", lambda: int(seconds * SECOND))
    monkeypatch.setattr(wall, "time", SimpleNamespace(monotonic=lambda: seconds))
    engine = Mock(settings=SETTINGS, clock=0, next_tick=0, close_tick=endless_tick, drain_fan_outs=tuple)
    source = SimpleNamespace(finite=True, exhausted=False, partitions=[0])
    clock = wall.WallClock(engine, source, Merge([0], {}), Mock(), 0, Mock(), 0)
    return clock, pass_time


def test_a_tick_gets_longer_slices_as_the_next_comes_near(ticking):
    (clock, pass_time), steps = ticking, []
    for _ in range(4):
        steps.append(len(list(clock.close_ticks(BUDGET, lambda: True))))
        pass_time(0.5)
    assert steps == [11, 43, 74, 74]


def test_a_tick_pauses_as_soon_as_enough_is_decided(ticking):
    (clock, _), steps = ticking, []
    steps.extend(clock.close_ticks(BUDGET, lambda: len(steps) < 3))
    assert len(steps) == 3
