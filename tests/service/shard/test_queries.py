"""Queries get the time that a shard can spare, and no more."""

import io
import itertools
import os
import threading
import time

import pytest

from scheduler.core import event_time
from scheduler.core.events import Share
from scheduler.core.settings import Settings
from scheduler.formats.messages.codec import encode_event
from scheduler.service.clocks.base import now
from scheduler.service.shard import queries
from scheduler.service.shard.queries import QueryQueue
from scheduler.service.topology import Topology
from tests.core.worlds import START, World, chain, flat
from tests.service.hosting import hosted


class Ticking:
    """Stands in for the clock: half a millisecond passes each time that it is read."""

    def __init__(self):
        self.readings = 0

    def monotonic(self):
        self.readings += 1
        return self.readings / 2000


@pytest.fixture
def engine(monkeypatch):
    monkeypatch.setattr(queries, "time", Ticking())
    engine = World(chain("a", "b", "c", p=0.001), None, [], Settings(min_risk=0)).engine()
    flat(event_time.run(engine, (Share("a", f"claim {number}", START) for number in range(20))))
    return engine


def test_a_long_explanation_is_spread_over_many_turns_and_comes_out_whole(engine):
    questions, turns = QueryQueue(), 0
    answer = questions.ask(engine.view.explain_in_slices("c"))
    while questions:
        questions.work()
        turns += 1
    assert turns > 10
    assert answer.result(0) == engine.view.explain("c")


def test_questions_that_nobody_waits_for_any_more_are_dropped(engine):
    questions = QueryQueue()
    answers = [questions.ask(engine.view.explain_in_slices("c")) for _ in range(5_000)]
    while questions:
        questions.work()
    assert isinstance(answers[-1].exception(0), TimeoutError)


def test_a_long_query_blocks_no_other_and_a_failing_one_ends_alone(engine):
    questions = QueryQueue()
    endless, failing = questions.ask(itertools.repeat(None)), questions.ask(1 / 0 for _ in "x")
    answer = questions.ask(engine.view.explain_in_slices("c"))
    while not answer.done():
        questions.work()
    assert answer.result(0).pending
    assert isinstance(failing.exception(0), ZeroDivisionError)
    assert not endless.done()


def test_a_query_goes_on_while_the_shard_waits_for_a_commit():
    writing, may_finish, (reading, events) = threading.Event(), threading.Event(), os.pipe()

    class BlockedOutput(io.BytesIO):
        def write(self, data):
            writing.set()
            may_finish.wait()
            return super().write(data)

    def outlast_the_turn():
        while not writing.is_set():
            yield
        for _ in range(20):
            yield time.sleep(0.002)
        return "answered"

    world = World(chain("a", "b"), None, [], Settings(policy="delayed"))
    with (
        open(reading, "rb") as source,  # noqa: PTH123
        hosted(world, Topology(input=source, output=BlockedOutput())) as host,
        open(events, "wb", buffering=0) as sink,  # noqa: PTH123
    ):
        answer = host.until(host.daemon.served)[0].queries.ask(outlast_the_turn(), within=60)
        sink.write(encode_event(Share("a", "x", now())) + b"\n")
        try:
            assert answer.result(30) == "answered"
        finally:
            may_finish.set()
