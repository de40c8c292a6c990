"""From sending a share to a committed reader's seeing one of its deliveries."""

import threading
import time
from contextlib import closing
from dataclasses import dataclass

import msgspec
import numpy as np
import zstandard
from confluent_kafka import OFFSET_END, Consumer, TopicPartition

from scheduler.core.events import Follow, Share
from scheduler.core.units import SECOND
from scheduler.formats.state.pieces import decode_piece
from scheduler.service.clocks.base import now
from tests.benchmarks.daemon.workload import FAMOUS, as_records
from tests.service.operating import eventually

#: A side has caught up once no exposure has come for so many seconds.
_QUIET = 3


@dataclass(frozen=True)
class Latencies:
    """In microseconds. A span is a start and an end."""

    sent: np.ndarray
    seen: np.ndarray
    ticks: list
    snapshots: list
    #: When the last of the famous user's followers was seen to have their prebunk.
    crowd_served: int

    @property
    def waits(self):
        return (self.seen - self.sent) / 1000

    def p99(self, spans=None):
        """In milliseconds, of all deliveries or of those that overlap a span."""
        if spans is None:
            return float(np.percentile(self.waits, 99))
        overlap = np.any([(self.sent <= end) & (self.seen >= start) for start, end in spans], axis=0)
        return float(np.percentile(self.waits[overlap], 99)) if np.any(overlap) else float("nan")


def of_exposures(work, running, events, rate, before_sending=lambda: None, from_end=False):
    """Send `rate` events a second. One output partition is read, which is a sample of the users."""
    producer, sent, seen = work.producer(), [], []
    records = as_records(events)
    producer.list_topics(running.source)

    def send():
        started = time.monotonic()
        while len(sent) < len(records):
            time.sleep(0.005)
            due = records[len(sent) : int((time.monotonic() - started) * rate)]
            sent.extend([now()] * len(due))
            for value, key in due:
                producer.produce(running.source, value, key)
            producer.flush()

    sender = threading.Thread(target=send)
    with closing(_reader(work, running.target, OFFSET_END if from_end else 0)) as consumer:
        consumer.poll(1)
        before_sending()
        sender.start()
        last_news = time.monotonic()
        while sender.is_alive() or time.monotonic() < last_news + _QUIET:
            if (first := consumer.poll(0.1)) is not None:
                at, values = now(), [record.value() for record in (first, *consumer.consume(50_000, 0))]
                seen.append((at, exposed := [value for value in values if b'"exposed"' in value]))
                last_news = time.monotonic() if exposed else last_news
    first_sent = {
        (event.user, event.claim): at
        for event, at in zip(events[::-1], sent[::-1], strict=True)
        if isinstance(event, Share) and event.user != FAMOUS
    }
    # A new follow exposes too, and its delivery names a share that was sent long before.
    newcomers = {event.user for event in events if isinstance(event, Follow)}
    seen = [(at, fields) for at, values in seen for fields in map(msgspec.json.decode, values)]
    crowd_served = max((at for at, fields in seen if fields["followee"] == FAMOUS), default=0)
    rows = [
        (first_sent[cause], at)
        for at, fields in seen
        if (cause := (fields["followee"], fields["claim"])) in first_sent and fields["user"] not in newcomers
    ]
    if not running.state_topic:
        return Latencies(*np.array(rows).T, [], [], crowd_served)
    ticks = []
    if starts := range(sent[0] // work.tick * work.tick + work.tick, sent[-1], work.tick):
        count = eventually(lambda: running.metric("tick_duration_seconds_count"))
        ticks = [(at, at + SECOND * running.metric("tick_duration_seconds_sum") / count) for at in starts]
    return Latencies(*np.array(rows).T, ticks, _snapshots(work, running.state_topic), crowd_served)


def _reader(work, topic, offset=0):
    consumer = Consumer(
        {
            "bootstrap.servers": work.address,
            "group.id": topic + ".reader",
            "fetch.wait.max.ms": 100,
            "enable.auto.commit": False,
            "fetch.queue.backoff.ms": 5,
        }
    )
    consumer.assign([TopicPartition(topic, 0, offset)])
    return consumer


def _snapshots(work, state_topic):
    """When each was being written."""
    spans, data, start = [], b"", None
    with closing(_reader(work, state_topic)) as consumer:
        end = consumer.get_watermark_offsets(TopicPartition(state_topic, 0))[1]
        while (record := consumer.poll(2)) is not None and record.offset() < end:
            if record.value():
                data += (piece := decode_piece(record.value())).data
                if piece.last:
                    flags, data = msgspec.msgpack.decode(zstandard.decompress(data), type=_Flags), b""
                    start = 1000 * record.timestamp()[1] if flags.begins else start
                    if start and flags.complete:
                        spans.append((start, 1000 * record.timestamp()[1]))
                        start = None
    return spans + ([(start, now())] if start else [])


class _Flags(msgspec.Struct):
    begins: bool
    complete: bool
