"""Explanations get the time that a shard can spare, and no more."""

import pytest

from scheduler.core import event_time
from scheduler.core.events import Share
from scheduler.core.settings import Settings
from scheduler.service.shard import explain_queue
from scheduler.service.shard.explain_queue import ExplainQueue
from tests.core.worlds import START, World, chain, flat


class Ticking:
    """Stands in for the clock: a millisecond passes each time that it is read."""

    def __init__(self):
        self.readings = 0

    def monotonic(self):
        self.readings += 1
        return self.readings / 1000


@pytest.fixture
def engine(monkeypatch):
    monkeypatch.setattr(explain_queue, "time", Ticking())
    engine = World(chain("a", "b", "c", p=0.001), None, [], Settings(min_risk=0)).engine()
    flat(event_time.run(engine, (Share("a", f"claim {number}", START) for number in range(20))))
    return engine


def test_a_long_explanation_is_spread_over_many_turns_and_comes_out_whole(engine):
    questions, turns = ExplainQueue(), 0
    answer = questions.ask("c")
    while questions:
        questions.work(engine)
        turns += 1
    assert turns > 10
    assert answer.result(0) == engine.view.explain("c")


def test_questions_that_nobody_waits_for_any_more_are_dropped(engine):
    questions = ExplainQueue()
    answers = [questions.ask("c") for _ in range(500)]
    while questions:
        questions.work(engine)
    assert answers[0].result(0).pending
    assert isinstance(answers[-1].exception(0), TimeoutError)
