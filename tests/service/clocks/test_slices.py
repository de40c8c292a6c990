"""How the wall clock divides a tick's work, on a clock that only that work moves."""

from types import SimpleNamespace
from unittest.mock import Mock

from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from scheduler.service.clocks import wall

STEP, BUDGET = 0.001, 0.0105


def test_a_tick_gets_longer_slices_as_the_next_comes_near(monkeypatch):
    settings, seconds = Settings(), 1_000.0

    def endless_tick(*_):
        nonlocal seconds
        while True:
            seconds += STEP
            yield []

    monkeypatch.setattr(wall, "now", lambda: int(seconds * SECOND))
    monkeypatch.setattr(wall, "time", SimpleNamespace(monotonic=lambda: seconds))
    engine = SimpleNamespace(settings=settings, clock=0, next_tick=0, close=endless_tick, fan_out=tuple)
    clock = wall.WallClock(engine, SimpleNamespace(finite=True, exhausted=False), [], Mock(), Mock())
    steps = []
    for _ in range(4):
        steps.append(len(list(clock.close_ticks(BUDGET))))
        seconds += settings.tick / SECOND / 2
    assert steps == [11, 43, 74, 74]
