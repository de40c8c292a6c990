"""Taps over consumers of a log in memory. The daemon's tests run several shards of one process on Kafka."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from scheduler.transport.kafka import feed as feeds
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.feed import Feed, Tap
from scheduler.transport.messages import Message, Messages

#: Every seventh offset is a transaction's marker, and so is the last.
END = 700
LOGS = {p: [Message(p, offset, 0, b"") for offset in range(END) if offset % 7 != 6] for p in range(2)}


class Reader:
    def __init__(self, logs=LOGS):
        self.logs, self.at, self.held, self.fetched, self.error = logs, {}, (), 0, None

    def assign(self, offsets):
        self.at.update(offsets)

    def hold(self, partitions):
        self.held = set(partitions)

    def poll(self, wait, topic_id="", size=10):
        if self.error:
            raise self.error
        runs = []
        for partition in self.at.keys() - self.held:
            start, self.at[partition] = self.at[partition], min(self.at[partition] + 10, END)
            runs.append(
                Messages.of([m for m in self.logs[partition] if start <= m.offset < self.at[partition]])
            )
        self.fetched += sum(map(len, runs))
        return list(filter(None, runs))

    def position(self, partition, wait=0):
        return self.at[partition]

    def lag(self, partition):
        return END - self.at[partition]

    def close(self):
        self.error = AssertionError("it is closed")


def tapped(feed, start=0, reader=None):
    tap = Tap(feed, reader or Reader())
    tap.assign(dict.fromkeys(LOGS, start))
    return tap


def polled(tap, wait=0):
    return [message for run in tap.poll(wait) for message in run]


def is_done(tap):
    return all(tap.position(partition) == END for partition in LOGS)


def in_log_order(messages):
    return sorted(messages, key=lambda message: message.partition)


def test_taps_in_step_fetch_the_input_once():
    feed, readers = Feed(), [Reader() for _ in range(4)]
    read = {tapped(feed, reader=reader): [] for reader in readers}
    while not all(map(is_done, read)):
        for tap, messages in read.items():
            messages += polled(tap)
    assert all(in_log_order(messages) == LOGS[0] + LOGS[1] for messages in read.values())
    assert sum(reader.fetched for reader in readers) < 1.1 * len(LOGS[0] + LOGS[1])
    assert not any(tap.lag(0) for tap in read)


@pytest.mark.parametrize("starts", [(0, 0, 0), (0, 100, 200), (200, 100, 0)])
def test_taps_that_catch_up_from_different_places_and_at_different_speeds_fall_in_step(starts, monkeypatch):
    monkeypatch.setattr(feeds, "KEPT", 60)
    monkeypatch.setattr(feeds, "_STALLED_AFTER", 10**6)
    feed, readers = Feed(), [Reader() for _ in starts]
    taps = [tapped(feed, start, reader) for start, reader in zip(starts, readers, strict=True)]
    while not all(map(is_done, taps)):
        for tap in (*taps, taps[1], taps[2], taps[2]):
            tap.poll(0)
    assert sum(reader.fetched for reader in readers) < 1.3 * len(LOGS[0] + LOGS[1])


@pytest.mark.parametrize(("start", "stalled_after"), [(END - 35, 10**6), (300, 0)])
def test_no_tap_waits_if_it_is_up_to_date_or_the_other_has_stalled(start, stalled_after, monkeypatch):
    monkeypatch.setattr(feeds, "KEPT", 60)
    monkeypatch.setattr(feeds, "_STALLED_AFTER", stalled_after)
    feed = Feed()
    behind, ahead = tapped(feed), tapped(feed, start)
    behind.poll(0)
    while not is_done(ahead):
        assert ahead.poll(0)


@pytest.mark.parametrize("seed", range(20))
def test_each_tap_gets_what_its_own_consumer_would(seed, monkeypatch):
    monkeypatch.setattr(feeds, "KEPT", 60)
    feed = Feed()

    def read(number):
        rng = random.Random(f"{seed} {number}")
        start, held, messages = rng.choice([0, 0, 33, 300]), (), []
        tap = tapped(feed, start)
        while not is_done(tap):
            if rng.random() < 0.1:
                tap.hold(held := rng.choice([(), (), (0,), (1,)]))
            messages += (news := polled(tap, 0.001 if seed < 4 else 0))
            assert not any(message.partition in held for message in news)
            for partition, log in LOGS.items():
                passed = sum(start <= message.offset < tap.position(partition) for message in log)
                assert passed == sum(message.partition == partition for message in messages)
            yield
        tap.close()
        assert in_log_order(messages) == [m for m in LOGS[0] + LOGS[1] if m.offset >= start]

    if seed < 4:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(list, map(read, range(4))))
        return
    rng, readers = random.Random(seed), list(map(read, range(4)))
    while readers:
        reader = rng.choice(readers)
        if any(next(reader, "over") for _ in range(rng.choice([1, 1, 1, 9]))):
            readers.remove(reader)


def test_a_tap_that_goes_back_is_not_served_what_the_log_has_since_lost():
    feed = Feed()
    first, second = tapped(feed), tapped(feed)
    for _ in range(5):
        first.poll(0), second.poll(0)
    rewritten = {p: [Message(p, m.offset, 1, b"new") for m in log] for p, log in LOGS.items()}
    late = tapped(feed, 10, Reader(rewritten))
    assert {message.value for _ in range(3) for message in polled(late)} == {b"new"}


def test_the_shared_consumers_error_reaches_one_tap_and_the_others_go_on_alone():
    feed, failing = Feed(), Reader()
    first, second = tapped(feed, reader=failing), tapped(feed)
    first.poll(0), first.poll(0)
    messages = polled(second) + polled(second)
    failing.error = ClusterError("the broker is gone")
    with pytest.raises(ClusterError):
        first.poll(0)
    while not is_done(second):
        messages += polled(second)
    assert in_log_order(messages) == LOGS[0] + LOGS[1]
