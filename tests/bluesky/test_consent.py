"""The bridge's events, applied by the scheduler: who ends up guarded, and who is named."""

import pytest

from scheduler.bluesky.names import LIKE
from scheduler.bluesky.read.tracker import restated
from scheduler.core.events import Follow, Share, Unguard
from scheduler.core.settings import Settings
from scheduler.core.units import DAY
from scheduler.formats.messages.codec import decode_event, encode_event
from scheduler.service.clocks.base import now
from tests.bluesky import wire
from tests.bluesky.reading import Reading
from tests.bluesky.wire import delete, did, like
from tests.core.worlds import World, chain
from tests.service.hosting import pairs, through_pipe


def events_of(reading, *frames):
    reading.tracker.apply([reading.decoder.decode(frame) for frame in frames])
    values = reading.store.column("SELECT value FROM outbox ORDER BY number")
    reading.store.execute("DELETE FROM outbox")
    return list(map(decode_event, values))


def is_prebunked(events):
    """Whether a daemon that has had these events, in this order, warns Ana of a share by Ben."""
    exposure = Follow(did("ana"), did("ben"), now()), Share(did("ben"), "masts", now())
    lines = list(map(encode_event, (*events, *exposure)))
    return (did("ana"), "masts") in pairs(
        through_pipe(World(chain("x", "y"), [], [], Settings()), lines, "wall")[1]
    )


@pytest.mark.parametrize(
    "years",
    [(2020, 2021, 2022), (2020, 2900, 2022), (2022, 2021, 2020), (2900, 2020, 2020), (2020, 2020, 2020)],
)
def test_the_last_choice_holds_whatever_the_servers_clock_says_and_a_repeat_undoes_nothing(store, years):
    frames = [
        wire.commit(seq, "ana", operation, time=f"{year}-01-01T00:00:00Z")
        for seq, operation, year in zip(
            (1, 2, 3), (like("1"), delete(LIKE, "1"), like("2")), years, strict=True
        )
    ]
    first, left, second = events_of(Reading(store), *frames)
    assert not is_prebunked([first, left, first])
    assert is_prebunked([first, left, second])
    assert is_prebunked([first, left, second, first, left, second])


def test_a_like_that_is_read_late_holds_after_an_unlike_that_the_crawler_found(store):
    reading = Reading(store)
    events = events_of(reading, wire.commit(1, "ana", like("1")))
    with store.transaction():
        reading.graph.unlike(did("ana"), "1", now())
    assert is_prebunked(events + events_of(reading, wire.commit(2, "ana", like("2"))))


def test_restating_does_not_undo_an_opt_out_that_the_daemon_had_from_elsewhere(store):
    events = events_of(Reading(store), wire.commit(1, "ana", like(), time="2020-01-01T00:00:00Z"))
    assert is_prebunked(restated(store))
    assert not is_prebunked([*events, Unguard(did("ana"), now() - DAY), *restated(store)])


def test_a_like_that_another_relay_replays_does_not_undo_its_unlike(store):
    reading = Reading(store)
    reading.commit("ana", like("1"), time="2020-01-01T00:00:00Z")
    reading.commit("ana", delete(LIKE, "1"), time="2020-01-02T00:00:00Z")
    reading.tracker.missed(start_over=True)
    assert reading.commit("ana", like("1"), time="2020-01-01T00:00:00Z") == []
    assert reading.commit("ana", like("2"), time="2020-01-03T00:00:00Z") == ["guard ana"]


@pytest.mark.parametrize(
    ("status", "is_erased"), [("deleted", True), ("deactivated", False), ("takendown", False)]
)
def test_only_a_deletion_erases_a_sharer_of_whom_the_bridge_holds_nothing(store, status, is_erased):
    events = events_of(Reading(store), wire.commit(1, "ana", like()), wire.account(2, "ben", status))
    assert is_prebunked(events) is not is_erased
