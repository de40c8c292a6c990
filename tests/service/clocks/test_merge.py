import random
from collections import deque

import pytest

from scheduler.core.events import Share
from scheduler.core.units import DAY, FOREVER
from scheduler.service.clocks.entries import Entries
from scheduler.service.clocks.merge import Merge
from scheduler.service.clocks.misdated import MisdatedGate
from scheduler.transport.messages import Message, Messages


def disorderly_log(rng, partition):
    """Mostly in time order, with ties, late events and wrong dates."""
    time, log = 0, []
    for offset in range(400):
        time += rng.choice([0, 0, 1, 5])
        error = rng.choices([0, -20, 900 * DAY], [94, 5, 1])[0]
        log.append((Message(partition, offset, 0, None), Share(f"u{rng.randrange(99)}", "c", time + error)))
    return log


def merged(logs, rng, restarts):
    """What is released if the partitions are polled at random, and the merge is at times restored."""
    released, cursors = [], {}
    while True:
        merge = Merge(logs, cursors)
        gates = {
            number: MisdatedGate(buffer, lambda message: None) for number, buffer in merge.buffers.items()
        }
        unread = {n: deque(log[cursors[n].offset if n in cursors else 0 :]) for n, log in logs.items()}
        while any(unread.values()) and rng.random() >= restarts:
            number = rng.choice(list(logs))
            if poll := [
                unread[number].popleft() for _ in range(min(rng.randint(1, 80), len(unread[number])))
            ]:
                messages, events = zip(*poll, strict=True)
                gates[number].add(Entries.of(Messages.of(messages), events))
            released.append(merge.release(min(buffer.watermark for buffer in merge.buffers.values())))
        if not any(unread.values()):
            for gate in gates.values():
                while gate.waiting:
                    gate.decide(0)
            entries = Entries.join([*released, merge.release(FOREVER)])
            return list(zip(entries.messages, entries.events, strict=True))
        cursors = merge.cursors


@pytest.mark.parametrize("seed", range(10))
def test_the_order_depends_neither_on_polls_nor_on_restarts(seed):
    rng = random.Random(seed)
    logs = {partition: disorderly_log(rng, partition) for partition in range(3)}
    calm = merged(logs, rng, restarts=0)
    in_place = sorted(
        (message for message, _ in calm), key=lambda message: (message.partition, message.offset)
    )
    assert in_place == [message for log in logs.values() for message, _ in log]
    assert max(event.time for _, event in calm) < DAY
    assert merged(logs, rng, restarts=0.1) == calm


def add_sized(merge, partition, times, size):
    value = b"x" * size
    messages = Messages.of([Message(partition, offset, 0, value) for offset in range(len(times))])
    entries = Entries.of(messages, [Share("u", "c", time) for time in times])
    merge.buffers[partition].add(entries, entries.events.times, sort_ties=True)


def test_a_partition_is_paused_by_the_bytes_in_its_buffer_until_they_are_released():
    merge = Merge([0, 1], {})
    add_sized(merge, 0, range(100), 200_000)
    add_sized(merge, 1, range(100), 100)
    assert merge.partitions_to_pause() == [0]
    merge.release(50)
    assert merge.partitions_to_pause() == []


def test_only_a_flood_of_large_messages_of_one_time_is_released_before_that_time_is_over():
    merge = Merge([0, 1, 2], {})
    add_sized(merge, 0, [7] * 400, 200_000)
    add_sized(merge, 1, [7] * 100, 200_000)
    add_sized(merge, 2, [7] * 40_000, 2_000)
    assert [buffer.watermark for buffer in merge.buffers.values()] == [7, 6, 6]
    assert merge.partitions_to_pause() == [0]
