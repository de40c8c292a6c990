import pytest

from replay.publish import paced
from scheduler.core.events import Retract, Share
from scheduler.core.units import SECOND
from scheduler.formats.messages.fields import Mark

EVENTS = [Share("a", "x", 0), Share("b", "x", 0), Share("a", "y", 5 * SECOND), Retract("x", 40 * SECOND)]


def timeline(events, *args, **options):
    """Each message with the second at which it left, on a clock that starts at 1000 and only sleep moves."""
    slept = [1000.0]
    stream = paced(events, *args, clock=lambda: sum(slept), sleep=slept.append, **options)
    return [(sum(slept), message) for message in stream]


def test_at_full_speed_nothing_waits_or_changes():
    assert timeline(EVENTS) == [(1000, message) for message in (*EVENTS, Mark(40 * SECOND, end=True))]


def test_speed_divides_the_gaps_and_marks_keep_step():
    sent = timeline(EVENTS, 10)
    assert [pair for pair in sent if not isinstance(pair[1], Mark)] == list(
        zip([1000, 1000, 1000.5, 1004], EVENTS, strict=True)
    )
    assert [m.time / SECOND for _, m in sent if isinstance(m, Mark)] == [0, 5, 15, 25, 35, 40]


def test_now_gives_each_event_the_time_at_which_it_leaves():
    assert all(message.time == left * SECOND for left, message in timeline(EVENTS, 10, now=True))


@pytest.mark.parametrize("now", [False, True])
@pytest.mark.parametrize("speed", [0.5, 7, 1e9, float("inf")])
def test_order_and_ties_survive_and_no_mark_is_broken(speed, now):
    messages = [message for _, message in timeline(EVENTS, speed, now=now)]
    a, b, c, d = (message.time for message in messages if not isinstance(message, Mark))
    assert a == b < c < d
    for place, mark in enumerate(messages):
        if isinstance(mark, Mark):
            assert all(later.time > mark.time for later in messages[place:] if not isinstance(later, Mark))


def test_an_empty_recording_sends_nothing():
    assert timeline([], 10) == []
