"""The routes that change something. Each writes one event to the input, which every shard then applies.

So a change is stored, ordered and replayed like any other event. The answer gives the event's position in the
input, and `applied` tells when the shards have committed past it.
"""

import logging
from collections.abc import Callable
from contextlib import closing
from typing import Any, cast

import msgspec

from scheduler.admin.answers import Answer
from scheduler.core.errors import InputError
from scheduler.core.events import Event
from scheduler.formats.limits import shown
from scheduler.formats.messages.codec import decode_event, encode_record
from scheduler.formats.messages.decoding import OWN_EVENT
from scheduler.formats.messages.shapes import IdText
from scheduler.formats.times import format_time
from scheduler.service.admin.shards import Shards
from scheduler.service.clocks.base import now
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.pipes import PipeSource

log = logging.getLogger(__name__)


class Changes:
    def __init__(self, shards: Shards, require_known: Callable[[str], None]) -> None:
        self._shards, self._require_known = shards, require_known

    def pause(self, claim: IdText | None = None) -> Answer:
        return self._write("pause", claim=claim)

    def resume(self, claim: IdText | None = None) -> Answer:
        return self._write("resume", claim=claim)

    def retract(self, claim: IdText) -> Answer:
        return self._write("retract", claim=claim)

    def erase(self, user: IdText) -> Answer:
        return self._write("erase", user=user)

    def prebunk(
        self,
        claim: IdText,
        language: str | None = None,
        title: str | None = None,
        text: str | None = None,
        link: str | None = None,
        verdict: str | None = None,
        harm: float | None = None,
    ) -> Answer:
        if self._shards.some()[0].state.engine.view.claims.status(claim) == "retracted":
            raise InputError(f"the claim {shown(claim)} is retracted, so its prebunk cannot be changed")
        words = {"title": title, "text": text, "link": link, "verdict": verdict}
        if (language or verdict or harm is None) and not (title or text or link):
            raise InputError("a prebunk needs a title, a text or a link")
        return self._write("prebunk", claim=claim, language=language, harm=harm, **words)

    def applied(self, partition: int, offset: int) -> Answer:
        """For each shard, about how many messages it is behind. 0 once it has committed past this one."""
        shards, behind = self._shards.served(), []
        for shard in shards:
            left = offset + 1 - shard.loop.committer.committed_offsets.get(partition, 0)
            behind.append(max(left, shard.loop.reporter.lag) if left > 0 else 0)
        return {"behind": behind} | self._shards.covering(shards)

    def _write(self, kind: str, **fields: Any) -> Answer:
        if claim := fields.get("claim"):
            self._require_known(claim)
        event = {"type": kind} | {name: value for name, value in fields.items() if value not in (None, "")}
        event["time"] = format_time(self._date())
        value = msgspec.json.encode(event | OWN_EVENT)
        key, _ = encode_record(cast(Event, decode_event(value)))  # It raises for what would be a dead letter.
        if cluster := self._shards.topology.cluster:
            partition, offset = self._produce(cluster, key, value)
        else:
            source = cast(PipeSource, self._shards.some()[0].loop.reader.clock.source)
            partition, offset = 0, source.inject(value)
        subject = "a user" if kind == "erase" else f"the claim {shown(claim)}" if claim else "all claims"
        changed = [name for name in event if name not in ("type", "claim", "user", "time")]
        log.warning(
            "Admin change: %s %s%s, written at offset %d of input partition %d",
            *(kind, subject, f" ({', '.join(changed)})" if changed else "", offset, partition),
        )
        return {"event": event, "partition": partition, "offset": offset}

    def _date(self) -> int:
        """On the event clock, the stream's time: a later date would close ticks early and expire claims."""
        if self._shards.topology.clock == "wall":
            return now()
        return max(shard.present for shard in self._shards.some())

    def _produce(self, cluster: Cluster, key: bytes, value: bytes) -> tuple[int, int]:
        """Changes are rare, so each has a producer of its own, which no earlier failure can have broken."""
        topic = self._shards.topology.input_topic
        try:
            with closing(cluster.client.producer()) as producer:
                producer.send_many(topic, [value], [key])
                offsets = producer.confirm()
            if not offsets:
                raise ConnectionError("Kafka did not say where it put the event")
        except InputError as error:
            log.error("An admin change was not written: %s", error)
            raise InputError(
                f"nothing was changed. --admin needs the right Write on {topic}: {error}"
            ) from None
        except ConnectionError as error:
            log.error("An admin change may not have been written: %s", error)
            raise ConnectionError(
                f"the change may not have been written, so make it again: {error}"
            ) from None
        ((where, offset),) = offsets.items()
        return where.partition, offset
